import type { Command } from 'commander';
import { connect } from '../connect.js';
import { explain, Failure, UsageError, warn } from '../failures.js';
import { interruption } from '../signals.js';
import { count, Progress } from '../terminal/progress.js';
import { clientCommand, idOption, maxOption, reasonOption } from '../usage.js';

// Each request moves this many, so that there is progress to show and Ctrl-C takes effect soon.
const AT_ONCE = 1000;
const MAX_REDRIVE = 100_000;

interface Options {
  max?: number;
  id?: string[];
}

async function move(
  from: string,
  to: string,
  { max = Infinity, id: messageIds }: Options,
  command: Command,
): Promise<void> {
  if (from === to) throw new UsageError('FROM and TO must be different queues.');
  const { hopgate, output } = connect(command);
  const queue = hopgate.queue(from);
  const { ready, held = 0 } = await queue.get();
  const total = Math.min(max, ready + held);
  const [progress, signal] = [new Progress('Moved', messageIds ? undefined : total), interruption()];
  try {
    await progress.during(async () => {
      for (let hasMore = true; hasMore;) {
        signal.throwIfAborted();
        // The last request takes what the gateway then finds ready. The move therefore ends even while publishers are
        // faster, and is complete even if `total` was counted during another scan. A search by id needs only that one.
        const isLast = messageIds !== undefined || total - progress.done <= AT_ONCE;
        const asked = isLast ? Math.min(max - progress.done, Number.MAX_SAFE_INTEGER) : AT_ONCE;
        const { moved } = await queue.move({ to, messageIds, max: asked });
        progress.add(moved);
        hasMore = !isLast && moved === asked;
      }
    });
  } catch (error) {
    if (progress.done === 0 && !signal.aborted) throw error;
    const cause = signal.aborted ? 'It was interrupted.' : `Then: ${explain(error)}`;
    throw new Failure(
      `Moved ${count(progress.done)}. ${cause} No message is lost. Run the command again to move the rest.`,
    );
  }
  await output.records([{ moved: progress.done }]);
}

async function redrive(name: string, { id: messageIds, ...options }: Options, command: Command): Promise<void> {
  const { hopgate, output } = connect(command);
  const { moved, detail } = await hopgate.queue(name).redrive({ max: MAX_REDRIVE, ...options, messageIds });
  if (detail) warn(detail);
  if (moved === MAX_REDRIVE) warn('That is the most for one redrive. Run the command again for the rest.');
  await output.records([{ moved }]);
}

export function addMove(program: Command): void {
  clientCommand(program, 'move', 'hopgate move jobs parked', 'hopgate move jobs.dead parked --id order-7')
    .summary('Move messages to another queue')
    .description('Move the ready messages to another queue, in order and unchanged.')
    .argument('<FROM>')
    .argument('<TO>')
    .addOption(maxOption('the most messages to move'))
    .addOption(idOption())
    .action(move);
}

export function addRedrive(program: Command): void {
  clientCommand(program, 'redrive', 'hopgate redrive jobs', "hopgate redrive jobs --reason 'No mailbox'")
    .summary('Move dead letters back to their queue')
    .description('Move the dead letters in QUEUE.dead back to QUEUE, with their attempts reset.')
    .argument('<QUEUE>')
    .addOption(maxOption(`the most messages to move, up to ${count(MAX_REDRIVE)}`))
    .addOption(idOption())
    .addOption(reasonOption())
    .option('--from <QUEUE>', 'a queue that the broker dead-letters into, instead of QUEUE.dead')
    .action(redrive);
}
