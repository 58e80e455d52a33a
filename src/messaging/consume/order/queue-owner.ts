import type { Attempts } from '../../../broker/consuming/attempts.js';
import type { Consumers } from '../../../broker/consuming/consumers.js';
import type { Delivery } from '../../../broker/consuming/delivery.js';
import { WindowSize } from '../../../broker/consuming/window/window-size.js';
import { queueNotAnswering } from '../../../broker/control.js';
import { hasCode } from '../../../broker/dialect/broker-errors.js';
import type { QueueInspector } from '../../../broker/queue-inspector.js';
import { pause, within } from '../../../core/lifecycle/waiting.js';
import type { HeldBytes } from '../../../core/limits/held-bytes.js';
import type { Log } from '../../../core/logging/log.js';
import { Pacer } from '../../controls/pacer.js';
import type { QueueControls } from '../../controls/queue-controls.js';
import type { RateBuckets } from '../../controls/rate-buckets.js';
import type { PullOptions } from '../pull/pull.js';
import { type Availability, Dispenser, type Stock } from '../supply/dispenser.js';
import { isExhausted, longestIdleMs, mustClose } from './closing.js';
import { LookAhead } from './look-ahead.js';

const IDLE_MS = 5000;
const IDLE_WHILE_PAUSED_MS = 1000;
const CATCH_UP_TIMEOUT_MS = 5000;
const RELEASE_WAIT_MS = 1000;
const MAX_REOPENINGS = 3;
// The pulls are told of a failure this soon after an opening. Otherwise the next look-ahead could fail the same way.
const QUICK_FAILURE_MS = 1000;

export interface OwnerParts {
  consumers: Consumers;
  inspector: QueueInspector;
  controls: QueueControls;
  buckets: RateBuckets;
  attempts: Attempts;
  held: HeldBytes;
  log: Log;
}

interface Term {
  readonly lookAhead: LookAhead;
  readonly openedAt: number;
  readonly ended: Promise<void>;
  /** While `finishing`, it waits for its running jobs. */
  state: 'open' | 'finishing' | 'closing';
}

/** Serves all pulls on one ordered queue, on the replica that has its lock. It opens a look-ahead whenever one is needed. */
export class QueueOwner implements Stock {
  readonly sizing: WindowSize;
  private readonly dispenser: Dispenser;
  private term?: Term;
  private opening?: Promise<void>;
  private failure?: { cause: unknown };
  private usedAt = performance.now();
  private stopping = false;

  constructor(
    private readonly queue: string,
    private readonly parts: OwnerParts,
    reach: number | undefined,
  ) {
    this.sizing = new WindowSize(queue, parts.held.lookAheads, reach);
    this.dispenser = new Dispenser(queue, this, () => parts.controls.of(queue), new Pacer(queue, parts.buckets));
  }

  get waitingCount(): number {
    return this.term?.lookAhead.waitingCount ?? 0;
  }

  /** Whether the owner holds nothing and will not serve again, so that its lock can be released. */
  get isDone(): boolean {
    return this.stopping && !this.term && !this.opening;
  }

  /** @param isLastTry whether the client's wait ends with this pull, so that an empty result must be up to date */
  async pull(options: PullOptions, isLastTry = true): Promise<Delivery[]> {
    try {
      const taken = options.isMove ? [] : await this.dispenser.take(options);
      if (taken.length > 0 || options.signal.aborted || !isLastTry) return taken;
      if (!(await within(CATCH_UP_TIMEOUT_MS, this.catchUp()))) throw queueNotAnswering(this.queue);
      // The lock is about to be released, which sends the pull to the next owner.
      if (this.isDone) await pause(RELEASE_WAIT_MS, options.signal);
      return await (options.isMove ? this.take(options) : this.dispenser.take({ ...options, deadline: 0 }));
    } finally {
      this.usedAt = performance.now();
    }
  }

  async purge(): Promise<number> {
    const { term } = this;
    if (!term || term.state === 'closing') return 0;
    await term.lookAhead.window.catchUp();
    return term.lookAhead.purge();
  }

  stop(): void {
    this.stopping = true;
    this.review();
  }

  /** Applies the queue's controls, and the rules that depend on time. */
  review(): void {
    const { term, dispenser, sizing } = this;
    const { orderBy, paused } = this.parts.controls.of(this.queue);
    const now = performance.now();
    if (!dispenser.idle || term?.lookAhead.isBusy) this.usedAt = now;
    const baseMs = paused || orderBy === undefined ? IDLE_WHILE_PAUSED_MS : IDLE_MS;
    const unusedMs = now - this.usedAt;
    if (unusedMs > baseMs && (!term || unusedMs > longestIdleMs(term.lookAhead, baseMs))) this.stopping = true;
    if (orderBy === undefined && sizing.reach === undefined && !term && !this.opening) this.stopping = true;
    term?.lookAhead.changeOrder(orderBy);
    if (term?.state === 'open' && (this.stopping || mustClose(term.lookAhead, sizing, now - term.openedAt)))
      term.state = 'finishing';
    this.onChange();
  }

  async check(): Promise<Availability> {
    const lookAhead = this.parts.controls.of(this.queue).paused ? undefined : await this.current();
    return { count: lookAhead?.available ?? 0, toOnePull: lookAhead?.orderBy === undefined };
  }

  take(options: PullOptions): Promise<Delivery[]> {
    return Promise.resolve(this.term?.state === 'open' ? this.term.lookAhead.take(options) : []);
  }

  private async catchUp(): Promise<true> {
    for (let openings = 0; openings < MAX_REOPENINGS; openings++) {
      await this.current();
      const { term } = this;
      // A failure ends the term, and `current` reports it.
      if (term) await term.lookAhead.window.catchUp().catch(() => term.ended);
      if (!term || (this.term === term && term.state !== 'closing')) break;
    }
    return true;
  }

  /** Returns undefined while the look-ahead is waiting to close. */
  private async current(): Promise<LookAhead | undefined> {
    if (this.term?.state === 'closing') await this.term.ended;
    const { failure } = this;
    this.failure = undefined;
    if (failure) throw failure.cause;
    if (!this.term && !this.stopping) this.opening ??= this.open().finally(() => (this.opening = undefined));
    await this.opening;
    return this.term?.state === 'open' ? this.term.lookAhead : undefined;
  }

  private async open(): Promise<void> {
    const { queue, sizing } = this;
    const { consumers, attempts, held, controls } = this.parts;
    const channel = await consumers.openWindow(queue);
    if (!channel.info?.singleActiveConsumer) {
      // The queue has been replaced by one that cannot keep an order.
      [this.stopping, sizing.reach] = [true, undefined];
      return channel.retire();
    }
    if (!channel.isQuorum) sizing.reach = undefined;
    const parts = { channel, sizing, attempts, budget: held.deliveries, onChange: this.onChange };
    const lookAhead = new LookAhead(parts, controls.of(queue).orderBy);
    const ended = lookAhead.window.run(this.onChange).then((cause) => this.end(cause));
    this.term = { lookAhead, ended, openedAt: performance.now(), state: 'open' };
    await lookAhead.window.started;
  }

  private end(cause: unknown): void {
    const { queue, parts } = this;
    const { state, openedAt } = this.term as Term;
    this.term = undefined;
    if (state !== 'closing') {
      parts.log.failure('The look-ahead of an ordered queue was lost', cause, { queue });
      parts.inspector.forget(queue);
      if (hasCode(cause, 'queue-not-found')) this.sizing.reach = undefined;
      if (performance.now() - openedAt < QUICK_FAILURE_MS && !this.dispenser.idle) this.failure = { cause };
    }
    this.review();
  }

  private readonly onChange = (): void => {
    const { term } = this;
    const isFree = term && term.state !== 'closing' && !term.lookAhead.isBusy;
    if (isFree && (term.state === 'finishing' || isExhausted(term.lookAhead))) {
      term.state = 'closing';
      const { log } = this.parts;
      term.lookAhead.close().catch(log.onFailure('A look-ahead did not close cleanly', { queue: this.queue }));
    }
    this.dispenser.wake();
  };
}
