import type { LeasedDelivery, Message, Published } from '../types.js';

export interface JobContext {
  /** Aborts if the job's lease is lost. Another worker may then receive the message. */
  readonly signal: AbortSignal;
  /** Answers a request, which also acks the job. */
  readonly reply: (message: Message) => Promise<Published>;
}

export type Handler<Body = unknown> = (delivery: LeasedDelivery<Body>, context: JobContext) => unknown;

/** `lost` means that the job was not settled, or that the worker could not learn whether it was. */
export type Outcome = 'done' | 'retried' | 'dead' | 'lost';

export interface WorkOptions<Body = unknown> {
  /** The most jobs that the worker holds and runs at once. 1 by default. */
  concurrency?: number;
  /** The length of a lease, which the worker renews while the job runs. 30,000 by default. */
  leaseMs?: number;
  /** A job that fails this many times goes to the dead queue. An expired lease counts as a failure. 5 by default. */
  maxAttempts?: number;
  /** The delay before a failed job runs again. By default, 1 s that doubles with each attempt. */
  retryDelayMs?: number;
  encoding?: 'base64';
  /** Called with each handler's error and each failed call. By default, it writes the error to the console. */
  onError?: (error: unknown, delivery?: LeasedDelivery<Body>) => unknown;
  /** Called once for each job, when its outcome is known. */
  onSettled?: (delivery: LeasedDelivery<Body>, outcome: Outcome) => unknown;
}
