import { type Delivery, giveBack } from '../../../broker/consuming/delivery.js';
import { queueNotAnswering } from '../../../broker/control.js';
import { type Abort, nextLoopIteration, Notifier } from '../../../core/lifecycle/waiting.js';
import type { PullOptions } from './pull.js';

// A larger group would delay its first member, and would save little more.
const MAX_GROUP_MESSAGES = 128;
// A pull fails if its queue has not answered this long after `waitMs`. It cannot return an empty result, because the
// queue may have messages.
const GRACE_MS = 5000;
// The grace period is spent in steps. A pause of this process then costs one step, and does not count against the
// queue.
const GRACE_STEP_MS = 500;

type Fetch = Promise<Delivery[] | undefined>;

/** A waiting pull. It keeps its position while it is being served, in case that fetch has no message for it. */
export class Waiter {
  readonly notifier = new Notifier();
  /** Set while the pull is being served. Resolves to undefined if the pull must wait for another fetch. */
  fetch?: Fetch;
  fetchEnded = false;
  graceMs = GRACE_MS;

  constructor(readonly options: PullOptions) {}

  serve(fetch: Fetch): void {
    const end = (): void => {
      this.fetchEnded = true;
      this.notifier.notify();
    };
    this.fetch = fetch;
    this.fetchEnded = false;
    fetch.then(end, end);
    this.notifier.notify();
  }

  /** Like `serve`, for a fetch that may find nothing. The pull then keeps waiting, unless its `waitMs` has ended. */
  offer(fetch: Promise<Delivery[]>): void {
    this.serve(
      fetch.then((taken) => (taken.length > 0 || performance.now() >= this.options.deadline ? taken : undefined)),
    );
  }

  /** Returns false if the pull's `waitMs` and its grace period both end before the condition is true. */
  async until(condition: () => boolean, signal?: Abort): Promise<boolean> {
    const { notifier, options } = this;
    if (await notifier.until(condition, options.deadline - performance.now(), signal)) return true;
    for (; this.graceMs > 0; this.graceMs -= GRACE_STEP_MS)
      if (await notifier.until(condition, GRACE_STEP_MS, signal)) return true;
    return false;
  }
}

/** The pulls on one queue, in order of arrival. */
export class PullWaitList {
  /** The number of pulls that found the queue empty and are waiting for a message. */
  waitingOnEmpty = 0;
  /** The number of messages that the queue has delivered so far. */
  deliveries = 0;
  private readonly waiters = new Set<Waiter>();
  /** Pulls whose `waitMs` has ended before they were served. They keep waiting, because the queue may have messages. */
  private readonly overdue = new Set<Waiter>();

  constructor(private readonly queue: string) {}

  get size(): number {
    return this.waiters.size;
  }

  /** @param onWaiting called each time the pull starts waiting to be served */
  async wait(options: PullOptions, onWaiting: () => void): Promise<Delivery[]> {
    const waiter = new Waiter(options);
    this.waiters.add(waiter);
    try {
      for (;;) {
        onWaiting();
        await this.untilServed(waiter);
        if (!waiter.fetch) return [];
        const taken = await this.resultOf(waiter, waiter.fetch);
        if (taken) return taken;
        waiter.fetch = undefined;
      }
    } finally {
      this.waiters.delete(waiter);
    }
  }

  /**
   * Returns the first pull that is waiting to be served, and as many of the following pulls as `ready` messages can
   * fill.
   * @param mayJoin whether a pull may be grouped with others
   */
  next(ready: number, mayJoin: (options: PullOptions) => boolean): Waiter[] {
    const group: Waiter[] = [];
    let remaining = Math.min(ready, MAX_GROUP_MESSAGES);
    for (const waiter of this.waiters) {
      if (waiter.fetch || waiter.options.signal.aborted) continue;
      if (!mayJoin(waiter.options)) return group.length > 0 ? group : [waiter];
      remaining -= waiter.options.max;
      if (remaining < 0 && group.length > 0) break;
      group.push(waiter);
    }
    return group;
  }

  /** Returns the pulls that are waiting to be served, starting with the one whose client has waited longest. */
  unserved(): Waiter[] {
    const waiting = [...this.waiters].filter(({ fetch, options }) => !fetch && !options.signal.aborted);
    return waiting.sort((a, b) => (a.options.since ?? 0) - (b.options.since ?? 0));
  }

  async whileEmpty(wait: () => Promise<unknown>): Promise<void> {
    this.waitingOnEmpty++;
    for (const waiter of this.overdue) waiter.notifier.notify();
    await wait();
    this.waitingOnEmpty--;
  }

  private async untilServed(waiter: Waiter): Promise<void> {
    const { notifier, options } = waiter;
    const served = (): boolean => waiter.fetch !== undefined;
    if (await notifier.until(served, options.deadline - performance.now(), options.signal)) return;
    this.overdue.add(waiter);
    // Without this, a pull with a `waitMs` of 0 would end before it could be assigned a free channel.
    await nextLoopIteration();
    const answered = (): boolean => served() || this.waitingOnEmpty > 0 || options.signal.aborted;
    const inTime = await waiter.until(answered, options.signal);
    this.overdue.delete(waiter);
    if (!inTime) throw queueNotAnswering(this.queue);
  }

  /** A fetch may run past its deadline only while messages keep arriving, as large messages do on a slow network. */
  private async resultOf(waiter: Waiter, fetch: Fetch): Fetch {
    waiter.graceMs = Math.max(waiter.graceMs, GRACE_MS / 5);
    for (let before = this.deliveries; !(await waiter.until(() => waiter.fetchEnded));) {
      if (this.deliveries === before) {
        // The pull fails now, so late deliveries are requeued and a late error is ignored.
        fetch.then(
          (late) => giveBack(late ?? []),
          () => undefined,
        );
        throw queueNotAnswering(this.queue);
      }
      [before, waiter.graceMs] = [this.deliveries, GRACE_MS];
    }
    return fetch;
  }
}
