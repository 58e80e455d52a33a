import { HopgateError, invalid, notify } from '../error.js';
import { backoffMs, nextTurn, pause } from '../timing.js';
import type { Transport } from '../transport.js';
import type { LeasedDelivery, Schemas } from '../types.js';
import type { Job } from './job.js';
import { Jobs } from './jobs.js';
import type { Handler, WorkOptions } from './options.js';
import { MAX_RECEIPTS, type Report, resultOf } from './settlements.js';

const WAIT_MS = 20_000;
const MAX_PULLS_AT_ONCE = 4;
// A pull that has not returned after this long is waiting on an empty queue.
const IDLE_AFTER_MS = 250;

type Acked = Schemas['Pulled']['acked'];
type Pulled<Body> = { messages: LeasedDelivery<Body>[]; acked?: Acked };

function logError(error: unknown, delivery?: LeasedDelivery): void {
  const job = delivery ? `, message ${JSON.stringify(delivery.messageId ?? '')}` : '';
  console.error(
    '%s',
    `Hopgate worker${job}:`,
    error instanceof HopgateError ? `${error.code}: ${error.detail}` : error,
  );
}

/**
 * Keeps a queue's handlers busy. A pull asks for as many jobs as there are free slots, and carries the acks of the jobs
 * that freed them. The worker therefore never holds a job that it cannot run.
 */
export class Worker<Body = unknown> {
  /** Resolves when the worker has stopped. Rejects if the gateway refuses its options or its key at the start. */
  readonly done: Promise<void>;
  private readonly concurrency: number;
  private readonly jobs: Jobs<Body>;
  private readonly report: Report<Body>;
  private readonly stopping = new AbortController();
  private finish = (): void => undefined;
  private refusal?: HopgateError;
  private pulls = 0;
  /** The free slots that the pulls in flight may fill. */
  private reserved = 0;
  private longPoll?: { controller: AbortController; startedAt: number };
  private hasPulled = false;
  private isBackingOff = false;
  private isScheduled = false;
  private failures = 0;

  constructor(
    private readonly transport: Transport,
    private readonly path: string,
    handler: Handler<Body>,
    private readonly options: WorkOptions<Body>,
  ) {
    const { concurrency = 1, retryDelayMs = 0, onError = logError } = options;
    if (typeof handler !== 'function') throw invalid('The handler must be a function.');
    if (!Number.isInteger(concurrency) || concurrency < 1) throw invalid('concurrency must be a whole number from 1.');
    if (!Number.isInteger(retryDelayMs) || retryDelayMs < 0)
      throw invalid('retryDelayMs must be a whole number from 0.');
    this.concurrency = concurrency;
    this.report = (error, job): void => notify(onError, error, job?.delivery);
    this.jobs = new Jobs(transport, path, handler, options, this.report, () => this.schedule());
    this.done = new Promise((resolve, reject) => {
      this.finish = (): void => (this.refusal ? reject(this.refusal) : resolve());
    });
    // A refusal is also passed to `onError`, so `done` does not have to be awaited.
    this.done.catch(() => undefined);
    this.schedule();
  }

  /** Takes no more jobs, and resolves when the running ones have finished and are settled. */
  async stop(): Promise<void> {
    this.stopping.abort();
    this.schedule();
    const { longPoll } = this;
    // Aborting a pull whose response is on its way would leave its jobs leased, so a new pull is given time to return.
    if (longPoll) {
      await pause(longPoll.startedAt + IDLE_AFTER_MS - performance.now());
      if (this.longPoll === longPoll) longPoll.controller.abort();
    }
    await this.done.catch(() => undefined);
  }

  /** Jobs that finish in the same turn of the event loop share one request. */
  private schedule(): void {
    if (this.isScheduled) return;
    this.isScheduled = true;
    void nextTurn().then(() => {
      this.isScheduled = false;
      this.advance();
    });
  }

  private advance(): void {
    const { jobs } = this;
    const isStopping = this.stopping.signal.aborted;
    const canPull = !isStopping && !this.isBackingOff && !this.longPoll;
    while (jobs.finished.length > 0 && (!canPull || this.pulls < MAX_PULLS_AT_ONCE)) {
      const finished = jobs.finished.splice(0, MAX_RECEIPTS);
      if (canPull) void this.pull(finished);
      else jobs.ack(finished);
    }
    if (canPull && this.pulls === 0 && jobs.held < this.concurrency) void this.pull([]);
    if (!isStopping || this.pulls + jobs.held > 0) return;
    jobs.close();
    this.finish();
  }

  /** A pull with acks does not wait, which would delay their results. Nor does the first, which tests the options. */
  private async pull(finished: Job<Body>[]): Promise<void> {
    const { leaseMs, maxAttempts = 5, encoding } = this.options;
    const unused = Math.max(0, this.concurrency - this.jobs.held - this.reserved);
    const free = Math.min(unused, MAX_RECEIPTS - finished.length);
    const waitMs = finished.length === 0 && this.hasPulled ? WAIT_MS : 0;
    const longPoll = waitMs > 0 ? { controller: new AbortController(), startedAt: performance.now() } : undefined;
    const ack = finished.length > 0 ? finished.map(({ delivery }) => delivery.receipt) : undefined;
    const json = { ack, max: free + finished.length, waitMs, leaseMs, maxAttempts, encoding };
    const signal = longPoll?.controller.signal;
    this.longPoll = longPoll;
    this.pulls++;
    this.reserved += free;
    try {
      const pulled = await this.transport.call<Pulled<Body>>('POST', `${this.path}/pull`, { json, waitMs, signal });
      [this.hasPulled, this.failures] = [true, 0];
      this.jobs.onAcked(finished, pulled.acked?.map(resultOf));
      if (this.stopping.signal.aborted) this.jobs.giveBack(pulled.messages);
      else this.jobs.start(pulled.messages);
    } catch (error) {
      this.jobs.onAcked(finished, ((error as HopgateError).acked as Acked)?.map(resultOf));
      if (!signal?.aborted) void this.backOff(error as HopgateError);
    } finally {
      if (longPoll) this.longPoll = undefined;
      this.pulls--;
      this.reserved -= free;
      this.schedule();
    }
  }

  /** Once a pull has succeeded, the worker outlasts any failure. It also waits for a queue that does not exist yet. */
  private async backOff(error: HopgateError): Promise<void> {
    this.report(error);
    if (!this.hasPulled && !error.transient && error.code !== 'queue-not-found') {
      this.refusal = error;
      this.stopping.abort();
    }
    if (this.isBackingOff) return;
    this.isBackingOff = true;
    await pause(backoffMs(this.failures++, error.retryAfterMs), this.stopping.signal);
    this.isBackingOff = false;
    this.schedule();
  }
}
