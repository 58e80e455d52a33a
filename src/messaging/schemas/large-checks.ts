import { once } from 'node:events';
import { Worker } from 'node:worker_threads';
import pLimit from 'p-limit';
import { type FieldError, Problem } from '../../core/problem/problem.js';
import type { CheckRequest, CheckResult } from './check-thread.js';

const CHECK_TIMEOUT_MS = 20_000;
const KEEP_IDLE_MS = 10_000;
const MAX_WAITING = 1000;

/** Checks bodies one at a time in a worker thread, because a large check can take seconds and cannot be paused. */
export class LargeChecks {
  private readonly limiter = pLimit(1);
  private thread?: Worker;
  private idle?: NodeJS.Timeout;

  constructor(private readonly timeoutMs = CHECK_TIMEOUT_MS) {}

  async check(request: CheckRequest): Promise<FieldError[]> {
    if (this.limiter.pendingCount >= MAX_WAITING)
      throw new Problem('overloaded', 'Too many large or compressed bodies are waiting for a schema check. Try again.');
    const result = await this.limiter(() => this.checkInThread(request));
    if (Array.isArray(result)) return result;
    throw new Problem('too-large', `A body with a schema may hold ${result.limit} JSON values, not ${result.values}.`);
  }

  private async checkInThread(request: CheckRequest): Promise<CheckResult> {
    clearTimeout(this.idle);
    this.thread ??= new Worker(new URL(import.meta.resolve('#dist/messaging/schemas/check-thread.js'))).on(
      'error',
      () => undefined,
    );
    // Copy the content, because posting a view would send the whole request's buffer to the thread.
    const content = new Uint8Array(request.content);
    this.thread.postMessage({ ...request, content }, [content.buffer]);
    const signal = AbortSignal.timeout(this.timeoutMs);
    try {
      const [result] = (await once(this.thread, 'message', { signal })) as [CheckResult];
      this.idle = setTimeout(() => this.end(), KEEP_IDLE_MS).unref();
      return result;
    } catch (error) {
      this.end();
      if (!signal.aborted) throw Problem.from(error).withPublished('no');
      throw new Problem('too-large', `Checking the body against its schema took over ${this.timeoutMs} ms. Send less.`);
    }
  }

  /** Stops the thread. The next check starts a new one. */
  end(): void {
    clearTimeout(this.idle);
    void this.thread?.terminate();
    this.thread = undefined;
  }
}
