import { SLICE_MS } from '../../core/input/steps.js';
import { Problem } from '../../core/problem/problem.js';
import type { ChannelLender, ChannelNeed } from './channel-lender.js';
import type { ChannelUser, ConfirmChannel } from './confirm-channel.js';
import type { KnownLimits } from './known-limits.js';
import { type LaneTarget, nameOf, notKeepingUp } from './lane-target.js';
import { type Publication, refuse } from './publication.js';
import { SHARED_WINDOW } from './shared-channels.js';

/** A target is slow when it has confirmed nothing for this long. */
export const STALL_MS = 2000;
// Large bodies get more time: a second for each 4 MiB.
const SLOWEST_BYTES_PER_MS = 4096;
// For the one message that tests a target which was slow when its channel was given up.
const PROBE_STALL_MS = 300;
// A confirm can be lost for good, so a shared channel is given up after a few timeouts. RabbitMQ 4 closes it only once
// its queue recovers. So the next channel is kept much longer, and so is any while channels are scarce.
const TIMEOUTS_TO_GIVE_UP = 3;
export const GIVE_UP_MS = 300_000;
// Less than this is encoded in one go.
const HEAVY_BYTES = 4 * 1024 * 1024;

function noChannel(): Problem {
  return new Problem('overloaded', 'No channel to the broker came free in time. Try again.');
}

/** What the lanes of a replica have in common. */
export interface LaneContext {
  readonly channels: ChannelLender;
  /** The lanes that have messages. */
  readonly busy: Set<Lane>;
  /** In ms. It runs slower while this process is starved and stops during an alarm, so neither makes a target look slow. */
  readonly clock: number;
  readonly confirmTimeoutMs: number;
}

/**
 * The messages for one target, which are sent in order. They have a channel to themselves, so the target cannot hold up
 * another. The lane changes channels only when nothing is unconfirmed, and that keeps the order.
 */
export class Lane implements ChannelUser, ChannelNeed {
  readonly name: string;
  /** Set while the target is not keeping up. New messages are refused with it. */
  refusal?: Problem;
  /** Set if its last channel was given up. It then sends one message at a time, until one is confirmed. */
  probing = false;
  /** On the lanes' clock. */
  usedAt = 0;
  waiting: Publication[] = [];
  waitingBytes = 0;
  channel?: ConfirmChannel;
  private lastChannel?: ConfirmChannel;
  /** A message that the broker might answer by closing the channel. It is sent alone, so its verdict is certain. */
  private trial?: Publication;
  private progressAt = 0;
  private slowSince?: number;
  private pumpPending = false;

  constructor(
    readonly target: LaneTarget,
    readonly limits: KnownLimits,
    private readonly context: LaneContext,
  ) {
    this.name = nameOf(target);
  }

  get idle(): boolean {
    return !this.channel && this.waiting.length === 0;
  }

  /** Not while a message must go on trial, since that could cost a dedicated channel. */
  get isBusy(): boolean {
    const { channel, waiting } = this;
    const [next] = waiting;
    if (this.probing || !next || !this.limits.covers(next.message)) return false;
    const bytes = this.waitingBytes + (channel?.sentBytes ?? 0);
    return waiting.length + (channel?.sent.size ?? 0) > SHARED_WINDOW.messages || bytes > SHARED_WINDOW.bytes;
  }

  /** How long the oldest unconfirmed message has waited. */
  get unconfirmedMs(): number {
    const [oldest] = this.channel?.sent ?? [];
    return oldest ? this.context.clock - oldest.sentAt : 0;
  }

  push(publications: readonly Publication[]): void {
    if (this.refusal) return refuse(publications, this.refusal);
    for (const publication of publications) {
      this.waiting.push(publication);
      this.waitingBytes += publication.bytes;
    }
    this.context.busy.add(this);
    if (!this.pumpPending) this.pump();
  }

  pump(): void {
    const { context } = this;
    if (this.waiting.length > 0) {
      if (this.channel && context.channels.wantsBack(this.channel, this)) {
        if (this.channel.sent.size > 0) return;
        this.giveBack(this.channel);
      }
      if (!this.channel) this.borrow();
      if (this.channel) this.sendWaiting(this.channel);
    }
    if (this.channel?.sent.size === 0) this.giveBack(this.channel);
    this.usedAt = context.clock;
    if (this.waiting.length === 0) context.channels.cancel(this);
    if (this.idle) context.busy.delete(this);
  }

  /** Answers every caller now. What was sent stays in the budget until the broker has dealt with it. */
  fail(problem: Problem): void {
    const maybe = problem.withPublished('maybe');
    for (const publication of this.channel?.sent ?? []) publication.answer(maybe);
    this.refuseWaiting(() => true, problem);
  }

  /** Refuses the unsent messages that `test` picks, which it is asked about from the newest to the oldest. */
  refuseWaiting(
    test: (publication: Publication) => boolean,
    problem = notKeepingUp(this.target, this.slowSince),
  ): void {
    const no = problem.withPublished('no');
    for (const publication of this.waiting.toReversed()) {
      if (!test(publication)) continue;
      this.waitingBytes -= publication.bytes;
      refuse([publication], no);
    }
    this.waiting = this.waiting.filter(({ verdict }) => verdict === undefined);
    this.pump();
  }

  /** Answers the callers whose time is up, and finds out whether the target keeps up. */
  check(now: number, timeout: () => Problem): void {
    const { channel } = this;
    const isSlow = channel !== undefined && this.isSlow(channel);
    if (isSlow) this.slowSince ??= now;
    else if (!this.probing) this.slowSince = undefined;
    this.refusal = isSlow ? (this.refusal ?? notKeepingUp(this.target, this.slowSince)) : undefined;
    const isLate = ({ call }: Publication): boolean => isSlow || call.sendBy <= now;
    if (this.waiting[0] && isLate(this.waiting[0])) this.refuseWaiting(isLate, channel ? undefined : noChannel());
    if (channel) this.expire(channel, now, timeout);
    else this.pump();
  }

  onConfirm(publication: Publication, acked: boolean): void {
    this.progressAt = this.context.clock;
    if (acked) this.probing = false;
    if (publication === this.trial) {
      this.trial = undefined;
      this.limits.accept(publication.message);
    }
    if (this.waiting.length > 0) this.pumpLater(queueMicrotask);
    else if (this.channel?.sent.size === 0) this.pump();
  }

  onClosed(failure: Problem | undefined): void {
    this.letGo();
    if (failure) this.fail(failure);
    else this.pump();
    this.context.channels.serve();
  }

  private isSlow({ sent, sentBytes }: ConfirmChannel): boolean {
    const { clock, confirmTimeoutMs } = this.context;
    const stallMs = (this.probing ? PROBE_STALL_MS : STALL_MS) + sentBytes / SLOWEST_BYTES_PER_MS;
    if (sent.size === 0) return false;
    return clock - this.progressAt >= stallMs || this.unconfirmedMs >= Math.max(stallMs, confirmTimeoutMs / 2);
  }

  /**
   * Messages that time out stay on a shared channel, since their confirms will show that the target has recovered. A
   * dedicated connection is dropped instead: its messages may still be in memory, and other targets may need it.
   */
  private expire(channel: ConfirmChannel, now: number, timeout: () => Problem): void {
    const { isShared } = channel.window;
    const isRead = channel.connection.blocked === undefined;
    let maybe: Problem | undefined;
    for (const publication of channel.sent) {
      if (publication.call.deadline > now) return;
      if (publication.verdict === undefined) {
        maybe ??= timeout().withPublished('maybe');
        publication.answer(maybe);
      }
      if (isShared && isRead) publication.abandon();
    }
    const { channels, confirmTimeoutMs } = this.context;
    const patienceMs = this.probing || channels.scarce ? GIVE_UP_MS : TIMEOUTS_TO_GIVE_UP * confirmTimeoutMs;
    if (!this.refusal || !isRead || (isShared && this.unconfirmedMs < patienceMs)) return;
    channels.discard(channel);
    this.probing = true;
    this.letGo();
    this.pump();
  }

  private borrow(): void {
    this.channel = this.context.channels.lend(this, this.lastChannel);
    if (!this.channel) return;
    this.channel.user = this;
    this.progressAt = this.context.clock;
  }

  private giveBack(channel: ConfirmChannel): void {
    this.letGo();
    this.lastChannel = channel;
    this.context.channels.takeBack(channel);
  }

  private letGo(): void {
    if (this.channel) this.channel.user = undefined;
    this.channel = undefined;
    this.lastChannel = undefined;
    this.trial = undefined;
    this.refusal = undefined;
  }

  private sendWaiting(channel: ConfirmChannel): void {
    const { limits, waiting } = this;
    const sliceEnd = this.waitingBytes > HEAVY_BYTES ? performance.now() + SLICE_MS : Infinity;
    let taken = 0;
    for (const publication of waiting) {
      if (this.trial || !channel.open || !channel.hasRoomFor(publication)) break;
      if (taken > 0 && sliceEnd < Infinity && performance.now() > sliceEnd) {
        this.pumpLater(setImmediate);
        break;
      }
      const refusal = limits.knownRefusal(publication.message);
      const proven = !this.probing && limits.covers(publication.message);
      if (!refusal && !proven && channel.sent.size > 0) break;
      publication.sentAt = this.context.clock;
      if (refusal) refuse([publication], refusal);
      else if (channel.send(publication) && !proven) this.trial = publication;
      this.waitingBytes -= publication.bytes;
      taken++;
    }
    if (taken === waiting.length) waiting.length = 0;
    else waiting.splice(0, taken);
  }

  private pumpLater(defer: (task: () => void) => unknown): void {
    if (this.pumpPending) return;
    this.pumpPending = true;
    defer(() => {
      this.pumpPending = false;
      this.pump();
    });
  }
}
