import type { Command } from 'commander';
import type { HopgateError, LeasedDelivery, Queue } from '../../client/index.js';
import { connect } from '../connect.js';
import { sourceOf } from '../exact-json.js';
import { explain, Failure, warn } from '../failures.js';
import { interruption, unlessAborted } from '../signals.js';
import type { Output } from '../terminal/output.js';
import { printDelivery } from '../terminal/print-delivery.js';
import { clientCommand, encodingOption, maxOption, wholeNumber } from '../usage.js';

const MAX_AT_ONCE = 100;
// A line counts as written once this much has followed it, which is more than a pipe and its reader's buffer hold.
const PIPE_BYTES = 256 * 1024;
// With the next pull, this is as many receipts as one request takes.
const MAX_IN_PIPE = 1000 - MAX_AT_ONCE;
const LEASE_MS = 30_000;
// Ctrl-C takes effect between two pulls, because the messages of an aborted pull could stay leased.
const LONGEST_PULL_MS = 500;

interface Options {
  max?: number;
  waitMs: number;
  encoding?: 'base64';
}

/** The messages that were pulled and are not yet settled, oldest first. */
class Held {
  readonly messages: LeasedDelivery[] = [];
  /** How many of them are written. */
  written = 0;
  private readonly renewal = setInterval(() => void this.renew(), LEASE_MS / 3);

  constructor(private readonly queue: Queue) {}

  /** Acks the written messages, except for the last ones that together fit in `bytes`. */
  async ackAllBut(bytes: number): Promise<void> {
    let count = this.written;
    for (; count > 0 && bytes > 0 && this.written - count < MAX_IN_PIPE; count--)
      bytes -= sourceOf(this.messages[count - 1] as LeasedDelivery).length;
    this.written -= count;
    await this.settle('ack', this.messages.splice(0, count));
  }

  /** Acks the written messages, and requeues the others. */
  async close(): Promise<void> {
    clearInterval(this.renewal);
    await this.ackAllBut(0).finally(() => this.settle('nack', this.messages.splice(0)));
  }

  private async renew(): Promise<void> {
    if (this.messages.length === 0) return;
    await this.queue.extend(this.messages, { leaseMs: LEASE_MS }).catch((error) => warn(explain(error)));
  }

  private async settle(action: 'ack' | 'nack', messages: LeasedDelivery[]): Promise<void> {
    try {
      if (messages.length > 0) await this.queue[action](messages);
    } catch (error) {
      throw new Failure(
        `Some of the last messages stay in the queue, and the next pull can print them again. ${explain(error)}`,
      );
    }
  }
}

async function printAll(messages: LeasedDelivery[], held: Held, output: Output, signal: AbortSignal): Promise<void> {
  held.messages.push(...messages);
  try {
    for (const message of messages) {
      if (
        signal.aborted ||
        !(await unlessAborted(
          printDelivery(output, message).then(() => true),
          signal,
        ))
      )
        return;
      held.written++;
    }
  } catch (error) {
    // A reader that has gone may not have read the lines that were still in its pipe.
    if (output.isPipe) held.written = 0;
    throw error;
  }
  await held.ackAllBut(output.isPipe ? PIPE_BYTES : 0);
}

async function pull(name: string, { max = Infinity, waitMs, encoding }: Options, command: Command): Promise<void> {
  const { hopgate, output } = connect(command);
  const [queue, signal] = [hopgate.queue(name), interruption()];
  const held = new Held(queue);
  try {
    // The pulls start small, so that a reader such as `head -1` is gone before the last line is written.
    for (let [left, atOnce, lastAt] = [max, 1, performance.now()]; left > 0 && !signal.aborted;) {
      // Held messages can block the next pull, through `maxLeases` or a single active consumer.
      const isHolding = held.written > 0;
      const timeLeft = isHolding ? 0 : Math.max(0, Math.ceil(lastAt + waitMs - performance.now()));
      const { messages } = await queue
        .pull({ max: Math.min(left, atOnce), waitMs: Math.min(timeLeft, LONGEST_PULL_MS), encoding })
        .catch((error: HopgateError) => (isHolding && error.status === 429 ? { messages: [] } : Promise.reject(error)));
      if (messages.length > 0) {
        await printAll(messages, held, output, signal);
        [left, atOnce, lastAt] = [left - messages.length, Math.min(MAX_AT_ONCE, 2 * atOnce), performance.now()];
      } else if (isHolding) await held.ackAllBut(0);
      else if (timeLeft <= LONGEST_PULL_MS) break;
    }
  } finally {
    await held.close();
  }
  // A write to a reader that has stopped reading would keep the process alive.
  if (signal.aborted) process.exit(0);
}

export function addPull(program: Command): void {
  clientCommand(program, 'pull', 'hopgate pull jobs --max 10', 'hopgate pull jobs --wait-ms 5000 > jobs.ndjson')
    .summary("Print a queue's messages, and remove them")
    .description(
      "Print a queue's messages until it is empty, and ack each once it is written. If the reader of a pipe ends " +
        'early, the last messages stay in the queue. To take only a few, use --max.',
    )
    .argument('<QUEUE>')
    .addOption(maxOption('stop after this many messages'))
    .option('--wait-ms <MS>', 'stop only when no message has arrived for this long', wholeNumber(0), 0)
    .addOption(encodingOption())
    .action(pull);
}
