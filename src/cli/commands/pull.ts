import type { Command } from 'commander';
import type { LeasedDelivery, Queue } from '../../client/index.js';
import { connect } from '../connect.js';
import { explain, Failure, warn } from '../failures.js';
import { interruption, unlessAborted } from '../signals.js';
import type { Output } from '../terminal/output.js';
import { printDelivery } from '../terminal/print-delivery.js';
import { clientCommand, encodingOption, maxOption, wholeNumber } from '../usage.js';

const MAX_AT_ONCE = 100;
const LEASE_MS = 30_000;
// Ctrl-C takes effect between two pulls, because the messages of an aborted pull could stay leased.
const LONGEST_PULL_MS = 500;

interface Options {
  max?: number;
  waitMs: number;
  encoding?: 'base64';
}

/**
 * Acks the messages that were written, and requeues the others. If a write fails, it requeues all of them, because a
 * reader that has gone may not have read the earlier ones either.
 */
async function printAndAck(
  queue: Queue,
  messages: LeasedDelivery[],
  output: Output,
  signal: AbortSignal,
): Promise<void> {
  const renew = (): void => void queue.extend(messages, { leaseMs: LEASE_MS }).catch((error) => warn(explain(error)));
  const renewal = setInterval(renew, LEASE_MS / 3);
  let written = 0;
  try {
    for (const message of messages) {
      if (
        signal.aborted ||
        !(await unlessAborted(
          printDelivery(output, message).then(() => true),
          signal,
        ))
      )
        break;
      written++;
    }
  } catch (error) {
    written = 0;
    throw error;
  } finally {
    clearInterval(renewal);
    await settle(queue, messages.slice(0, written), messages.slice(written));
  }
}

async function settle(queue: Queue, written: LeasedDelivery[], unwritten: LeasedDelivery[]): Promise<void> {
  try {
    await Promise.all([written.length > 0 && queue.ack(written), unwritten.length > 0 && queue.nack(unwritten)]);
  } catch (error) {
    throw new Failure(
      `Some of the last messages stay in the queue, and the next pull can print them again. ${explain(error)}`,
    );
  }
}

async function pull(name: string, { max = Infinity, waitMs, encoding }: Options, command: Command): Promise<void> {
  const { hopgate, output } = connect(command);
  const [queue, signal] = [hopgate.queue(name), interruption()];
  let lastAt = performance.now();
  // The pulls start small, so that a reader such as `head -1` is gone before much has entered the pipe.
  for (let [left, atOnce] = [max, 1]; left > 0 && !signal.aborted;) {
    const timeLeft = Math.max(0, Math.ceil(lastAt + waitMs - performance.now()));
    const { messages } = await queue.pull({
      max: Math.min(left, atOnce),
      waitMs: Math.min(timeLeft, LONGEST_PULL_MS),
      encoding,
    });
    if (messages.length === 0 && timeLeft <= LONGEST_PULL_MS) break;
    if (messages.length === 0) continue;
    await printAndAck(queue, messages, output, signal);
    [left, atOnce, lastAt] = [left - messages.length, Math.min(MAX_AT_ONCE, 2 * atOnce), performance.now()];
  }
  // A write to a reader that has stopped reading would keep the process alive.
  if (signal.aborted) process.exit(0);
}

export function addPull(program: Command): void {
  clientCommand(program, 'pull', 'hopgate pull jobs --max 10', 'hopgate pull jobs --wait-ms 5000 > jobs.ndjson')
    .summary("Print a queue's messages, and remove them")
    .description(
      "Print a queue's messages until it is empty, and ack each once it is written. " +
        'To take only a few, use --max and not head, which discards lines that it has been given.',
    )
    .argument('<QUEUE>')
    .addOption(maxOption('stop after this many messages'))
    .option('--wait-ms <MS>', 'stop only when no message has arrived for this long', wholeNumber(0), 0)
    .addOption(encodingOption())
    .action(pull);
}
