import type { Command } from 'commander';
import { fstatSync } from 'node:fs';
import type { HopgateError, Queue } from '../../client/index.js';
import { connect, requireGateway } from '../connect.js';
import { explain, Failure, UsageError } from '../failures.js';
import { interruption, unlessAborted } from '../signals.js';
import { count, Progress } from '../terminal/progress.js';
import { clientCommand, wholeNumber } from '../usage.js';
import { toMessage } from './line-to-message.js';
import { type Line, readLines } from './read-lines.js';
import { LARGE_BODY, send } from './send.js';

const PIPE_BYTES = 1024 * 1024;
const PIPE_QUIET_MS = 1000;

interface Options {
  from: number;
  deadlineMs: number;
  retryMaybe?: boolean;
}

interface BadLine {
  number: number;
  reason: string;
}

/** Publishes lines in order, and stops at the first one that fails. */
class Loader {
  readonly progress = new Progress('Loaded');
  /** The number of the last line that was loaded. */
  last = 0;
  private readonly stop = new AbortController();
  private readonly sending: Promise<unknown>[] = [];
  private bad?: BadLine;
  /** Why the first publish to fail has failed. */
  private cause?: string;
  private isUncertain = false;

  constructor(
    private readonly queue: Queue,
    private readonly options: Options,
  ) {}

  /** Throws a `Failure` that names the first bad line. */
  async load(lines: Line[]): Promise<void> {
    for (const line of lines) {
      if (line.number < this.options.from) continue;
      const message = toMessage(line.bytes);
      // A large message is sent with no other, because `send` could otherwise change their order.
      const isAlone = typeof message === 'string' || (line.bytes?.length ?? 0) > LARGE_BODY;
      if (isAlone) await this.flush();
      if (typeof message === 'string') this.bad = { number: line.number, reason: message };
      else this.start(line.number, send(this.queue, message, { ...this.options, signal: this.stop.signal }));
      if (isAlone) await this.flush();
    }
    await this.flush();
  }

  private start(number: number, published: Promise<unknown>): void {
    const onLoaded = (): void => {
      this.last = Math.max(this.last, number);
      this.progress.add(1);
    };
    const onFailed = (error: HopgateError): void => {
      // A line that was waiting for a retry is given up too, and is then the first one that is missing.
      this.cause ??= explain(error);
      if (number < (this.bad?.number ?? Infinity))
        this.bad = { number, reason: error === this.stop.signal.reason ? this.cause : explain(error) };
      this.isUncertain ||= error.published === 'maybe';
      this.stop.abort();
    };
    this.sending.push(published.then(onLoaded, onFailed));
  }

  private async flush(): Promise<void> {
    await Promise.all(this.sending.splice(0));
    if (!this.bad) return;
    const { number, reason } = this.bad;
    const later =
      this.last > number || this.isUncertain ? ' Later lines that were sent with it may be in the queue too.' : '';
    throw new Failure(
      `Stopped at line ${number}, with ${count(this.progress.done)} loaded. ${reason}${later} Fix that, and go on with --from ${number}.`,
    );
  }
}

/**
 * Yields standard input, and throws soon after the signal aborts. It first empties a pipe, because the program that
 * wrote to it may have removed those messages from their queue.
 */
async function* inputUntil(signal: AbortSignal): AsyncGenerator<Buffer> {
  const chunks = process.stdin[Symbol.asyncIterator]() as AsyncIterator<Buffer, undefined>;
  for (let allowance = fstatSync(0).isFile() ? 0 : PIPE_BYTES; !signal.aborted || allowance > 0;) {
    const reading = chunks.next();
    const next =
      (await unlessAborted(reading, signal)) ?? (await unlessAborted(reading, AbortSignal.timeout(PIPE_QUIET_MS)));
    if (!next) break;
    if (next.done) return;
    if (signal.aborted) allowance -= next.value.length;
    yield next.value;
  }
  signal.throwIfAborted();
}

async function load(name: string, options: Options, command: Command): Promise<void> {
  if (process.stdin.isTTY) throw new UsageError('load reads standard input. Run: hopgate load QUEUE < FILE');
  const { hopgate, output } = connect(command);
  const loader = new Loader(hopgate.queue(name), options);
  const { progress } = loader;
  await requireGateway(hopgate);
  const signal = interruption();
  await progress
    .during(async () => {
      for await (const lines of readLines(inputUntil(signal))) await loader.load(lines);
    })
    .catch((error: unknown) => error === signal.reason || Promise.reject(error as Error));
  if (signal.aborted) {
    const from = Math.max(options.from, loader.last + 1);
    throw new Failure(`Interrupted, with ${count(progress.done)} loaded. Go on with --from ${from}.`);
  }
  await output.records([{ loaded: progress.done }]);
}

export function addLoad(program: Command): void {
  clientCommand(program, 'load', 'hopgate load jobs < jobs.ndjson', `echo '{"body": {"id": 7}}' | hopgate load jobs`)
    .summary('Publish the JSON lines on standard input')
    .description(
      'Publish each line of standard input to a queue, in order. A line is a message, or what dump, peek, pull or tail ' +
        'has printed. It stops at the first bad line.',
    )
    .argument('<QUEUE>')
    .option('--from <LINE>', 'skip the lines before this one', wholeNumber(1), 1)
    .option('--deadline-ms <MS>', 'retry a passing failure for this long', wholeNumber(0), 30_000)
    .option('--retry-maybe', 'also retry if a message may have been published')
    .action(load);
}
