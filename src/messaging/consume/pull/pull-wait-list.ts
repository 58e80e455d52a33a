import { type Delivery, giveBack } from '../../../broker/consuming/delivery.js';
import { queueNotAnswering } from '../../../broker/control.js';
import { nextLoopIteration, Notifier } from '../../../core/lifecycle/waiting.js';
import type { PullOptions } from './pull.js';

// A larger group would keep its first member waiting, and saves little more.
const MAX_MESSAGES_TOGETHER = 128;
// A pull that has not heard from its queue this long after its `waitMs` fails, since the queue may not be empty.
const GRACE_MS = 5000;
// The grace is used up in steps. If this process is paused, that costs one step and is not blamed on the queue.
const GRACE_STEP_MS = 500;

type Fetch = Promise<Delivery[] | undefined>;

/** A pull in line. It keeps its place while it is served, in case that brings it nothing. */
export class Waiter {
  readonly notifier = new Notifier();
  /** Set while it is being served. Gives nothing if it must wait for another turn. */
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

  /** Returns false if the pull's `waitMs` and then its grace end before the condition holds. */
  async until(condition: () => boolean, signal?: AbortSignal): Promise<boolean> {
    const { notifier, options } = this;
    if (await notifier.until(condition, options.deadline - performance.now(), signal)) return true;
    for (; this.graceMs > 0; this.graceMs -= GRACE_STEP_MS)
      if (await notifier.until(condition, GRACE_STEP_MS, signal)) return true;
    return false;
  }
}

/** The pulls on one queue, in the order that they came. */
export class PullWaitList {
  /** How many of them are waiting on a queue that they have seen empty. */
  waitingOnEmpty = 0;
  /** Goes up with each message that the queue delivers. */
  deliveries = 0;
  private readonly waiters = new Set<Waiter>();
  /** Those whose time is up, but who are owed a look at a queue that may not be empty. */
  private readonly overdue = new Set<Waiter>();

  constructor(private readonly queue: string) {}

  get size(): number {
    return this.waiters.size;
  }

  /** @param onWaiting is called whenever the pull wants a turn */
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
   * The first that wants a turn, and as many behind it as `ready` messages can fill.
   * @param mayJoin whether a pull may go together with others
   */
  next(ready: number, mayJoin: (options: PullOptions) => boolean): Waiter[] {
    const group: Waiter[] = [];
    let room = Math.min(ready, MAX_MESSAGES_TOGETHER);
    for (const waiter of this.waiters) {
      if (waiter.fetch || waiter.options.signal.aborted) continue;
      if (!mayJoin(waiter.options)) return group.length > 0 ? group : [waiter];
      room -= waiter.options.max;
      if (room < 0 && group.length > 0) break;
      group.push(waiter);
    }
    return group;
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
    // With no time at all, it would otherwise be gone before a free channel could be given to it.
    await nextLoopIteration();
    const answered = (): boolean => served() || this.waitingOnEmpty > 0 || options.signal.aborted;
    const inTime = await waiter.until(answered, options.signal);
    this.overdue.delete(waiter);
    if (!inTime) throw queueNotAnswering(this.queue);
  }

  /** A turn goes on past its time only while messages keep arriving, as large ones do over a slow network. */
  private async resultOf(waiter: Waiter, fetch: Fetch): Fetch {
    waiter.graceMs = Math.max(waiter.graceMs, GRACE_MS / 5);
    for (let before = this.deliveries; !(await waiter.until(() => waiter.fetchEnded));) {
      if (this.deliveries === before) {
        // A failure of the turn has nobody left to tell.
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
