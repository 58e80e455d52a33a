import { once } from 'node:events';
import { Worker } from 'node:worker_threads';
import pLimit from 'p-limit';
import { type FieldError, Problem } from '../../core/problem/problem.js';
import type { CheckRequest, CheckResult } from './check-thread.js';

const LONGEST_CHECK_MS = 20_000;
const KEEP_IDLE_MS = 10_000;
const MAX_WAITING = 1000;

/** Checks bodies one at a time in another thread, since a large one can take seconds and cannot be paused. */
export class LargeChecks {
  private readonly turns = pLimit(1);
  private thread?: Worker;
  private idle?: NodeJS.Timeout;

  constructor(private readonly longestMs = LONGEST_CHECK_MS) {}

  async check(question: CheckRequest): Promise<FieldError[]> {
    if (this.turns.pendingCount >= MAX_WAITING)
      throw new Problem('overloaded', 'Too many large or compressed bodies wait for their schema check. Try again.');
    const answer = await this.turns(() => this.ask(question));
    if (Array.isArray(answer)) return answer;
    throw new Problem('too-large', `A body with a schema may hold ${answer.most} JSON values, not ${answer.values}.`);
  }

  private async ask(question: CheckRequest): Promise<CheckResult> {
    clearTimeout(this.idle);
    this.thread ??= new Worker(new URL(import.meta.resolve('#dist/messaging/schemas/check-thread.js'))).on(
      'error',
      () => undefined,
    );
    // A copy, since a view would take all of its request with it.
    const content = new Uint8Array(question.content);
    this.thread.postMessage({ ...question, content }, [content.buffer]);
    const signal = AbortSignal.timeout(this.longestMs);
    try {
      const [answer] = (await once(this.thread, 'message', { signal })) as [CheckResult];
      this.idle = setTimeout(() => this.end(), KEEP_IDLE_MS).unref();
      return answer;
    } catch (error) {
      this.end();
      if (!signal.aborted) throw Problem.from(error).withPublished('no');
      throw new Problem('too-large', `Checking the body against its schema took over ${this.longestMs} ms. Send less.`);
    }
  }

  /** Stops the thread. The next check starts a new one. */
  end(): void {
    clearTimeout(this.idle);
    void this.thread?.terminate();
    this.thread = undefined;
  }
}
