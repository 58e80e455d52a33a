import type { Delivery } from '../../../broker/consuming/delivery.js';
import { nextLoopIteration, Notifier } from '../../../core/lifecycle/waiting.js';
import { Problem } from '../../../core/problem/problem.js';
import type { Controls } from '../../controls/controls.dto.js';
import type { Pacer } from '../../controls/pacer.js';
import { PullWaitList, type Waiter } from '../pull/pull-wait-list.js';
import type { PullOptions } from '../pull/pull.js';

export interface Availability {
  /** How many messages can be taken now. */
  count: number;
  /** Whether they must all go to one pull. */
  toOnePull: boolean;
  /** When to check again. Without it, the dispenser waits for `wake`. */
  recheckMs?: number;
}

/** Where a dispenser gets its messages. */
export interface Stock {
  check(): Promise<Availability>;
  /** Does not wait for messages to arrive. */
  take(options: PullOptions): Promise<Delivery[]>;
}

/**
 * Serves a queue's pulls in order of arrival, as far as its pause and its rate allow. It claims a permit only for a
 * message that is available. Pulls that wait on an empty queue would otherwise collect permits, and then spend them all
 * at once.
 */
export class Dispenser {
  private readonly waitList: PullWaitList;
  private readonly notifier = new Notifier();
  private woken = false;
  private running = false;

  constructor(
    queue: string,
    private readonly stock: Stock,
    private readonly controls: () => Controls,
    private readonly pacer: Pacer,
  ) {
    this.waitList = new PullWaitList(queue);
  }

  get idle(): boolean {
    return this.waitList.size === 0;
  }

  take(options: PullOptions): Promise<Delivery[]> {
    return this.waitList.wait(options, this.wake);
  }

  readonly wake = (): void => {
    this.woken = true;
    this.notifier.notify();
    if (!this.running && !this.idle) void this.run();
  };

  private async run(): Promise<void> {
    this.running = true;
    // Each round starts in a new event-loop iteration, so that it includes the pulls that arrive together.
    for (await nextLoopIteration(); this.waitList.unserved().length > 0; await nextLoopIteration()) {
      this.woken = false;
      await this.runRound().catch((error: unknown) => {
        for (const waiter of this.waitList.unserved()) waiter.serve(Promise.reject(Problem.from(error)));
      });
    }
    this.running = false;
  }

  private async runRound(): Promise<void> {
    const { count, toOnePull, recheckMs } = await this.stock.check();
    const { paused, ratePerSecond } = this.controls();
    const candidates = (): Waiter[] => this.waitList.unserved().slice(0, toOnePull ? 1 : count);
    const waiters = paused || count === 0 ? [] : candidates();
    if (waiters.length === 0) return this.rest(recheckMs);
    const wanted = waiters.reduce((sum, { options }) => sum + options.max, 0);
    const deadline = this.waitList.unserved().reduce((latest, { options }) => Math.max(latest, options.deadline), 0);
    const demand = { messages: Math.min(count, wanted), workers: waiters.length, deadline };
    const permits = await this.pacer.claim(ratePerSecond, demand);
    if (permits === 0) return this.rest(this.pacer.waitMs);
    await Promise.allSettled(this.share(permits, candidates().slice(0, permits)));
  }

  /** Splits the permits evenly. What a small pull does not need goes to the larger ones. */
  private share(permits: number, waiters: Waiter[]): Promise<unknown>[] {
    let left = permits;
    return waiters
      .sort((a, b) => a.options.max - b.options.max)
      .map((waiter, index) => {
        const max = Math.min(waiter.options.max, Math.ceil(left / (waiters.length - index)));
        const fetch = this.stock.take({ ...waiter.options, max, deadline: 0 });
        left -= max;
        waiter.offer(fetch);
        return fetch;
      });
  }

  private rest(ms: number | undefined): Promise<void> {
    return this.waitList.whileEmpty(async () => {
      // The pulls whose `waitMs` has ended need this iteration to return.
      await nextLoopIteration();
      await this.notifier.until(() => this.woken, ms && Math.min(ms, 60_000));
    });
  }
}
