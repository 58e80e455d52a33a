import { withJsonBody } from '../bytes.js';
import { HopgateError, messageOf, notify } from '../error.js';
import type { Transport } from '../transport.js';
import type { LeasedDelivery, Message, Published } from '../types.js';
import { Job } from './job.js';
import type { Handler, Outcome, WorkOptions } from './options.js';
import { Renewals } from './renewals.js';
import { type Report, type Result, Settlements } from './settlements.js';

const DEFAULT_LEASE_MS = 30_000;
const MAX_REASON_BYTES = 1024;

/** Cuts the text at a character boundary, and replaces any unpaired surrogate, which the gateway would refuse. */
function reasonOf(error: unknown): string {
  const bytes = new Uint8Array(MAX_REASON_BYTES);
  const { written } = new TextEncoder().encodeInto(messageOf(error), bytes);
  return new TextDecoder().decode(bytes.subarray(0, written));
}

/** The jobs that a worker holds, from their delivery to their settlement. */
export class Jobs<Body> {
  /** How many jobs are running or not yet settled. */
  held = 0;
  /** The jobs whose handler has returned, and whose ack the worker must send. */
  readonly finished: Job<Body>[] = [];
  private readonly leaseMs: number;
  private readonly settlements: Settlements<Body>;
  private readonly renewals: Renewals<Body>;

  constructor(
    private readonly transport: Transport,
    private readonly path: string,
    private readonly handler: Handler<Body>,
    private readonly options: WorkOptions<Body>,
    private readonly report: Report<Body>,
    private readonly onChange: () => void,
  ) {
    this.leaseMs = options.leaseMs ?? DEFAULT_LEASE_MS;
    this.settlements = new Settlements(transport, path, report);
    this.renewals = new Renewals(this.settlements, this.leaseMs, report);
  }

  start(deliveries: LeasedDelivery<Body>[]): void {
    for (const job of this.hold(deliveries)) void this.run(job);
  }

  /** Requeues deliveries without running them, and without counting an attempt. */
  giveBack(deliveries: LeasedDelivery<Body>[]): void {
    void this.settlements.untilDone('nack', this.hold(deliveries), {}, (job, result) => {
      if (result instanceof HopgateError) this.report(result, job);
      this.release();
    });
  }

  ack(jobs: Job<Body>[]): void {
    void this.settlements.untilDone('ack', jobs, {}, (job, result) => this.end(job, result));
  }

  /** Applies the results of acks that were sent with a pull. An ack with no final result is sent again on its own. */
  onAcked(jobs: Job<Body>[], results: Result[] = []): void {
    const unsettled = jobs.filter((job, index) => {
      const result = results[index];
      if (!result || (result instanceof HopgateError && result.transient)) return true;
      this.end(job, result);
      return false;
    });
    this.ack(unsettled);
  }

  close(): void {
    this.renewals.stop();
  }

  private hold(deliveries: LeasedDelivery<Body>[]): Job<Body>[] {
    this.held += deliveries.length;
    return deliveries.map((delivery) => new Job(delivery, this.leaseMs));
  }

  private async run(job: Job<Body>): Promise<void> {
    let replied: Promise<Published> | undefined;
    const context = {
      get signal(): AbortSignal {
        return job.signal;
      },
      reply: (message: Message): Promise<Published> => {
        replied = this.reply(job, message);
        return replied;
      },
    };
    let failure: { error: unknown } | undefined;
    this.renewals.add(job);
    try {
      await this.handler(job.delivery, context);
    } catch (error) {
      failure = { error };
    }
    const replyFailure =
      replied &&
      (await replied.then(
        () => undefined,
        (error: unknown) => ({ error }),
      ));
    job.state = 'settling';
    failure ??= replyFailure;
    if (failure && !job.loss) this.report(failure.error, job);
    if (job.loss) this.conclude(job, 'lost');
    else if (replied && !replyFailure) this.conclude(job, 'done');
    else if (failure) await this.retry(job, failure.error);
    else {
      this.finished.push(job);
      this.onChange();
    }
  }

  private reply(job: Job<Body>, message: Message): Promise<Published> {
    job.state = 'settling';
    const json = { receipt: job.delivery.receipt, message: withJsonBody(message) };
    const replied = this.transport.call<Published>('POST', `${this.path}/reply`, { json, publishes: true });
    replied.catch(() => {
      job.state = 'running';
      if (!job.loss) this.renewals.add(job);
    });
    return replied;
  }

  private retry(job: Job<Body>, error: unknown): Promise<void> {
    const { maxAttempts, retryDelayMs: delayMs } = this.options;
    const fields = { maxAttempts, delayMs, reason: reasonOf(error) };
    return this.settlements.untilDone('retry', [job], fields, (_, result) => this.end(job, result));
  }

  private end(job: Job<Body>, result: Result): void {
    if (result instanceof HopgateError) this.report(result, job);
    this.conclude(job, result instanceof HopgateError ? 'lost' : (result.outcome ?? 'done'));
  }

  private conclude(job: Job<Body>, outcome: Outcome): void {
    this.renewals.delete(job);
    notify(this.options.onSettled, job.delivery, outcome);
    this.release();
  }

  private release(): void {
    this.held--;
    this.onChange();
  }
}
