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
// Large bodies get more time: one extra second for each 4 MiB.
const SLOWEST_BYTES_PER_MS = 4096;
// The stall time for a probe, the single message that tests a slow target after its channel was discarded.
const PROBE_STALL_MS = 300;
// A confirm can be lost permanently, so a lane discards its shared channel after a few confirm timeouts. RabbitMQ 4
// does not close that channel until the queue recovers. To avoid running out of channels, the lane waits much longer
// before it discards the next one, and also whenever channels are scarce.
const TIMEOUTS_TO_GIVE_UP = 3;
export const GIVE_UP_MS = 300_000;
// A backlog up to this size is encoded without yielding to the event loop.
const HEAVY_BYTES = 4 * 1024 * 1024;

function noChannel(): Problem {
  return new Problem('overloaded', 'No channel to the broker became available in time. Try again.');
}

/** The state that all lanes of a replica share. */
export interface LaneContext {
  readonly channels: ChannelLender;
  /** The lanes that have unsent or unconfirmed messages. */
  readonly busy: Set<Lane>;
  /**
   * A clock in milliseconds. It runs slower while this process is starved of CPU, and stops during a broker alarm, so
   * that neither makes a target appear slow.
   */
  readonly clock: number;
  readonly confirmTimeoutMs: number;
}

/**
 * Sends the messages for one target in order. A lane does not share its channel while it holds it, so its target cannot
 * delay other targets. To keep the order, the lane changes channels only when nothing is unconfirmed.
 */
export class Lane implements ChannelUser, ChannelNeed {
  readonly name: string;
  /** Set while the target is slow. New messages are refused with this problem. */
  refusal?: Problem;
  /** Set after the lane has discarded a channel. The lane then sends one message at a time until one is confirmed. */
  probing = false;
  /** When the lane was last active, on `LaneContext.clock`. */
  usedAt = 0;
  waiting: Publication[] = [];
  waitingBytes = 0;
  channel?: ConfirmChannel;
  private lastChannel?: ConfirmChannel;
  /**
   * An unconfirmed message that might make the broker close the channel. It is sent alone, so that only this message
   * fails and its verdict is certain.
   */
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

  /**
   * Whether the lane has more to send than fits in a shared channel's window. It is false if the next message must be
   * sent alone as a trial, because that message could close a dedicated channel.
   */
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

  /** Fails all the lane's messages now. Sent messages stay in the budget until the broker has finished with them. */
  fail(problem: Problem): void {
    const maybe = problem.withPublished('maybe');
    for (const publication of this.channel?.sent ?? []) publication.answer(maybe);
    this.refuseWaiting(() => true, problem);
  }

  /** Refuses the unsent messages that match `test`. They are tested from newest to oldest. */
  refuseWaiting(
    test: (publication: Publication) => boolean,
    problem = notKeepingUp(this.target, this.slowSince),
  ): void {
    const notPublished = problem.withPublished('no');
    for (const publication of this.waiting.toReversed()) {
      if (!test(publication)) continue;
      this.waitingBytes -= publication.bytes;
      refuse([publication], notPublished);
    }
    this.waiting = this.waiting.filter(({ verdict }) => verdict === undefined);
    this.pump();
  }

  /** Fails the messages that have timed out, and updates whether the target is slow. */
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
    this.detachChannel();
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
   * Fails the sent messages that have passed their deadline. They stay on a shared channel, because their confirms will
   * show that the target has recovered. A dedicated connection is dropped instead, because its messages may still be in
   * memory and other targets may need the connection.
   */
  private expire(channel: ConfirmChannel, now: number, timeout: () => Problem): void {
    const { isShared } = channel.window;
    const isUnblocked = channel.connection.blocked === undefined;
    let maybe: Problem | undefined;
    for (const publication of channel.sent) {
      if (publication.call.deadline > now) return;
      if (publication.verdict === undefined) {
        maybe ??= timeout().withPublished('maybe');
        publication.answer(maybe);
      }
      if (isShared && isUnblocked) publication.abandon();
    }
    const { channels, confirmTimeoutMs } = this.context;
    const giveUpMs = this.probing || channels.scarce ? GIVE_UP_MS : TIMEOUTS_TO_GIVE_UP * confirmTimeoutMs;
    if (!this.refusal || !isUnblocked || (isShared && this.unconfirmedMs < giveUpMs)) return;
    channels.discard(channel);
    this.probing = true;
    this.detachChannel();
    this.pump();
  }

  private borrow(): void {
    this.channel = this.context.channels.lend(this, this.lastChannel);
    if (!this.channel) return;
    this.channel.user = this;
    this.progressAt = this.context.clock;
  }

  private giveBack(channel: ConfirmChannel): void {
    this.detachChannel();
    this.lastChannel = channel;
    this.context.channels.takeBack(channel);
  }

  private detachChannel(): void {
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
