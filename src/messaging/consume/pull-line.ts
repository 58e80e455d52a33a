import { queueNotAnswering } from '../../broker/control.js';
import { type Delivery, giveBack } from '../../broker/consuming/delivery.js';
import { endOfTurn, Notifier } from '../../core/lifecycle/waiting.js';
import type { PullOptions } from './pull.js';

// A larger group would keep its first member waiting, and saves little more.
const MOST_MESSAGES_TOGETHER = 128;
// A pull that has not heard from its queue this long after its `waitMs` fails, since the queue may not be empty.
const GRACE_MS = 5000;

type Turn = Promise<Delivery[] | undefined>;

/** A pull in line. It keeps its place while it is served, in case that brings it nothing. */
export class Waiter {
  readonly notifier = new Notifier();
  /** Set while it is being served. Gives nothing if it must wait for another turn. */
  turn?: Turn;
  turnIsOver = false;

  constructor(readonly options: PullOptions) {}

  serve(turn: Turn): void {
    const end = (): void => {
      this.turnIsOver = true;
      this.notifier.notify();
    };
    this.turn = turn;
    this.turnIsOver = false;
    turn.then(end, end);
    this.notifier.notify();
  }
}

/** The pulls on one queue, in the order that they came. */
export class PullLine {
  /** How many of them are waiting on a queue that they have seen empty. */
  seeingEmpty = 0;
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
    const giveUpAt = Math.max(options.deadline, performance.now()) + GRACE_MS;
    this.waiters.add(waiter);
    try {
      for (;;) {
        onWaiting();
        await this.untilServed(waiter, giveUpAt);
        if (!waiter.turn) return [];
        const taken = await this.resultOf(waiter, waiter.turn, giveUpAt);
        if (taken) return taken;
        waiter.turn = undefined;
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
    let room = Math.min(ready, MOST_MESSAGES_TOGETHER);
    for (const waiter of this.waiters) {
      if (waiter.turn || waiter.options.signal.aborted) continue;
      if (!mayJoin(waiter.options)) return group.length > 0 ? group : [waiter];
      room -= waiter.options.max;
      if (room < 0 && group.length > 0) break;
      group.push(waiter);
    }
    return group;
  }

  async whileEmpty(wait: () => Promise<unknown>): Promise<void> {
    this.seeingEmpty++;
    for (const waiter of this.overdue) waiter.notifier.notify();
    await wait();
    this.seeingEmpty--;
  }

  private async untilServed(waiter: Waiter, giveUpAt: number): Promise<void> {
    const { notifier, options } = waiter;
    const served = (): boolean => waiter.turn !== undefined;
    if (await notifier.until(served, options.deadline - performance.now(), options.signal)) return;
    this.overdue.add(waiter);
    // With no time at all, it would otherwise be gone before a free channel could be given to it.
    await endOfTurn();
    const answered = (): boolean => served() || this.seeingEmpty > 0 || options.signal.aborted;
    const inTime = await notifier.until(answered, giveUpAt - performance.now(), options.signal);
    this.overdue.delete(waiter);
    if (!inTime) throw queueNotAnswering(this.queue);
  }

  /** A turn goes on past its time only while messages keep arriving, as large ones do over a slow network. */
  private async resultOf(waiter: Waiter, turn: Turn, giveUpAt: number): Turn {
    let waitMs = Math.max(giveUpAt - performance.now(), GRACE_MS / 5);
    for (let before = this.deliveries; !(await waiter.notifier.until(() => waiter.turnIsOver, waitMs));) {
      if (this.deliveries === before) {
        // A failure of the turn has nobody left to tell.
        turn.then(
          (late) => giveBack(late ?? []),
          () => undefined,
        );
        throw queueNotAnswering(this.queue);
      }
      [before, waitMs] = [this.deliveries, GRACE_MS];
    }
    return turn;
  }
}
