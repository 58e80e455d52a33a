import type { Command } from 'commander';
import { connect } from '../connect.js';
import { sourceOf } from '../exact-json.js';
import { explain, Failure, warn } from '../failures.js';
import { interruption, unlessAborted } from '../signals.js';
import { OutputClosed } from '../terminal/output.js';
import { printDelivery } from '../terminal/print-delivery.js';
import { count, Progress } from '../terminal/progress.js';
import { clientCommand, encodingOption, idOption, maxOption, reasonOption } from '../usage.js';

const DEFAULT_MAX = 10;

interface Options {
  max?: number;
  id?: string[];
  reason?: string;
  encoding?: 'base64';
}

async function peek(name: string, { id: messageIds, ...options }: Options, command: Command): Promise<void> {
  const { hopgate, output } = connect(command);
  const { max = Math.max(DEFAULT_MAX, messageIds?.length ?? 0) } = options;
  let isEmpty = true;
  for await (const delivery of hopgate.queue(name).peekAll({ ...options, messageIds, max })) {
    await printDelivery(output, delivery);
    isEmpty = false;
  }
  if (isEmpty && output.showsTables)
    warn((messageIds ?? options.reason) ? 'No message matches.' : 'No message is ready.');
}

async function dump(name: string, { id: messageIds, ...options }: Options, command: Command): Promise<void> {
  const { hopgate, output } = connect(command);
  const queue = hopgate.queue(name);
  const { ready } = await queue.get();
  const total = (messageIds ?? options.reason) === undefined ? Math.min(ready, options.max ?? ready) : undefined;
  // On the same terminal as the messages, the counter would overwrite them.
  const progress = new Progress('Dumped', total, process.stderr.isTTY === true && !process.stdout.isTTY);
  const signal = interruption();
  try {
    await progress.during(async () => {
      for await (const delivery of queue.peekAll({ ...options, messageIds, encoding: 'base64', signal })) {
        await unlessAborted(output.json(sourceOf(delivery)), signal);
        signal.throwIfAborted();
        progress.add(1);
      }
    });
  } catch (error) {
    if (error instanceof OutputClosed) throw error;
    const cause = signal.aborted ? 'It was interrupted.' : explain(error);
    throw new Failure(`The dump is incomplete, with ${count(progress.done)} written. No message was removed. ${cause}`);
  }
}

export function addPeek(program: Command): void {
  clientCommand(program, 'peek', 'hopgate peek jobs', "hopgate peek jobs.dead --reason 'No mailbox'")
    .summary('Print some messages without removing them')
    .description("Print a queue's first messages without removing them. --id and --reason search the whole queue.")
    .argument('<QUEUE>')
    .addOption(maxOption(`the most messages to print (default: ${DEFAULT_MAX})`))
    .addOption(idOption())
    .addOption(reasonOption())
    .addOption(encodingOption())
    .action(peek);
}

export function addDump(program: Command): void {
  clientCommand(program, 'dump', 'hopgate dump jobs > jobs.ndjson')
    .summary('Print all messages for load, without removing them')
    .description(
      'Print all ready messages as JSON lines, without removing them. Each body is in base64, so that load restores its exact bytes. ' +
        'A dump of a long quorum queue keeps the order only if no other client uses that queue meanwhile.',
    )
    .argument('<QUEUE>')
    .addOption(maxOption('the most messages to print'))
    .addOption(idOption())
    .addOption(reasonOption())
    .action(dump);
}
