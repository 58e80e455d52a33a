import { HopgateError, isProblem } from '../error.js';
import { backoffMs, nextTurn, pause } from '../timing.js';
import { JSON_HEADERS, type Transport } from '../transport.js';
import type { Published, Schemas } from '../types.js';
import { type Entry, Pending, type Result } from './pending.js';

const MAX_BATCH = 1000;
// A batch of this size is far below the default MAX_BODY_BYTES, and is about as fast as a larger one.
const MAX_BATCH_CHARACTERS = 512 * 1024;
const MAX_WAITING_CHARACTERS = 256 * 1024 * 1024;
/** A whole batch gets one of these statuses if it is too large, or if only one of its messages is at fault. */
const MAY_PASS_IF_SPLIT = [400, 403, 413, 422];

/**
 * Publishes the messages for one queue or exchange, in order. Only one request is in flight, and the next one carries
 * the messages that have arrived meanwhile. No message waits for a batch to fill.
 */
export class Outbox {
  private waiting: Entry[] = [];
  private readonly pending = new Pending(() => this.backoff?.abort());
  private backoff?: AbortController;
  /** The most messages in the next request. It halves when the gateway refuses a batch, and doubles otherwise. */
  private limit = MAX_BATCH;
  private failures = 0;

  constructor(
    private readonly transport: Transport,
    private readonly path: string,
    private readonly onIdle: () => void,
  ) {
    void this.run();
  }

  add(entry: Entry): void {
    const isFull = this.pending.characters > MAX_WAITING_CHARACTERS;
    this.pending.add(entry);
    if (!isFull) {
      this.waiting.push(entry);
      return;
    }
    const detail = 'Over 256 MiB of messages are waiting in this client. Await some publishes before you start more.';
    this.pending.finish(entry, new HopgateError({ status: 429, code: 'overloaded', detail, published: 'no' }));
  }

  private async run(): Promise<void> {
    for (await nextTurn(); this.waiting.length > 0; await nextTurn()) {
      const batch = this.takeBatch();
      if (batch.length === 0) continue;
      const results = await this.send(batch).catch((error: HopgateError) => error);
      const failure = Array.isArray(results) ? this.onResults(batch, results) : this.onRefusal(batch, results);
      if (failure) await this.backOff(failure);
    }
    this.onIdle();
  }

  private takeBatch(): Entry[] {
    let [count, characters] = [0, 0];
    for (const { json, idempotencyKey } of this.waiting) {
      characters += json.length;
      if (count > 0 && (characters > MAX_BATCH_CHARACTERS || idempotencyKey !== undefined)) break;
      if (++count === this.limit || idempotencyKey !== undefined) break;
    }
    const batch = this.waiting.splice(0, count).filter(({ state }) => state === 'waiting');
    for (const entry of batch) entry.state = 'sent';
    return batch;
  }

  /** A single message uses its own route, so that its error is the same as without batching. */
  private async send(batch: Entry[]): Promise<Result[]> {
    const [{ json, idempotencyKey }] = batch as [Entry];
    const headers = { ...JSON_HEADERS, 'idempotency-key': idempotencyKey };
    const post = <T>(route: string, body: string): Promise<T> =>
      this.transport.call<T>('POST', `${this.path}/${route}`, { body, headers, publishes: true });
    const results: (Partial<Schemas['BatchSuccess']> | Schemas['ProblemDetails'])[] | undefined =
      batch.length === 1
        ? [await post<Published>('publish', json)]
        : (await post<Schemas['BatchResults'] | null>('publish/batch', `[${batch.map((each) => each.json).join()}]`))
            ?.results;
    return batch.map((_, index) => resultOf(results?.[index]));
  }

  /** Returns the failure that the remaining messages must wait out, if there is one. */
  private onResults(batch: Entry[], results: Result[]): HopgateError | undefined {
    let failure: HopgateError | undefined;
    const again = batch.filter((entry, index) => {
      const result = results[index] as Result;
      const isRetried = result instanceof HopgateError && mayRetry(entry, result);
      if (isRetried) failure = result;
      else this.pending.finish(entry, result);
      return isRetried;
    });
    this.putBack(again);
    if (results.some((result) => !(result instanceof HopgateError))) {
      this.failures = 0;
      this.limit = Math.min(MAX_BATCH, 2 * this.limit);
    }
    return failure;
  }

  private onRefusal(batch: Entry[], error: HopgateError): HopgateError | undefined {
    const canSplit = batch.length > 1 && error.published === 'no';
    const splitsNow = canSplit && (MAY_PASS_IF_SPLIT.includes(error.status) || error.code === 'rate-limited');
    if (splitsNow || (canSplit && error.status === 429)) this.limit = Math.floor(batch.length / 2);
    if (splitsNow) {
      this.putBack(batch);
      return undefined;
    }
    if (error.transient) this.expireWaiting(error);
    return this.onResults(
      batch,
      batch.map(() => error),
    );
  }

  private putBack(entries: Entry[]): void {
    for (const entry of entries) this.pending.wait(entry);
    if (entries.length > 0) this.waiting = [...entries, ...this.waiting];
  }

  /** Fails the messages that have passed their deadline while they waited behind failing requests. */
  private expireWaiting(error: HopgateError): void {
    const now = performance.now();
    const unsent = error.with({ published: 'no' });
    this.waiting = this.waiting.filter((entry) => {
      if (entry.deadline <= now) this.pending.finish(entry, unsent);
      return entry.deadline > now;
    });
  }

  private async backOff({ retryAfterMs = 0 }: HopgateError): Promise<void> {
    // The last attempt is made at the deadline, instead of after it.
    const timeLeft = (this.waiting[0]?.deadline ?? 0) - performance.now();
    if (this.pending.characters === 0) return;
    this.backoff = new AbortController();
    await pause(
      Math.max(retryAfterMs + 1, Math.min(backoffMs(this.failures++, retryAfterMs), timeLeft)),
      this.backoff.signal,
    );
  }
}

function resultOf(result: Partial<Schemas['BatchSuccess']> | Schemas['ProblemDetails'] | undefined): Result {
  // A result in a batch has no Retry-After header of its own. The gateway's value is always one second.
  if (isProblem(result))
    return new HopgateError({ ...result, ...([429, 503].includes(result.status) && { retryAfterMs: 1000 }) });
  const { messageId, routed, deliverAt } = result ?? {};
  if (messageId !== undefined) return deliverAt === undefined ? { messageId, routed } : { messageId, deliverAt };
  const detail = 'The response does not confirm the message. Check that the URL is that of a gateway.';
  return new HopgateError({ status: 200, code: 'bad-response', detail, published: 'maybe' });
}

function mayRetry(entry: Entry, error: HopgateError): boolean {
  const { transient, published, retryAfterMs = 0 } = error;
  if (published !== 'no') entry.uncertainty = error;
  const isAllowed = transient && (published === 'no' || entry.retryMaybe === true);
  return isAllowed && performance.now() + retryAfterMs < entry.deadline;
}
