import type { Settings } from '../../core/config/settings.js';
import type { Log } from '../../core/logging/log.js';
import type { Broker } from '../broker.js';
import type { ConfirmChannel } from './confirm-channel.js';
import { DedicatedChannels } from './dedicated-channels.js';
import { type Borrower, SharedChannels } from './shared-channels.js';

export interface ChannelNeed extends Borrower {
  /** Whether the lane has more to send than fits in a shared channel's window. */
  readonly isBusy: boolean;
}

/** Decides whether a lane sends on a shared channel or on a dedicated one. */
export class ChannelLender {
  private readonly shared: SharedChannels;
  private readonly dedicated: DedicatedChannels;
  /** The names of the targets that hold a channel with delayed confirms. */
  private slowTargets = new Set<string>();

  constructor(broker: Broker, settings: Settings, log: Log) {
    this.shared = new SharedChannels(broker.publishing, broker.quota);
    this.dedicated = new DedicatedChannels(broker, settings, log);
    broker.quota.onShortage(() => (this.dedicated.shed(), this.shared.shed()));
    broker.onConnectionRefused(() => this.dedicated.shed());
  }

  get scarce(): boolean {
    return this.shared.scarce;
  }

  /**
   * Returns a channel for the lane, or undefined if the lane must wait.
   * @param last the channel that the lane used last
   */
  lend(lane: ChannelNeed, last: ConfirmChannel | undefined): ConfirmChannel | undefined {
    const { shared, dedicated } = this;
    const { name, isBusy } = lane;
    // When few channels are left, give none to an exchange whose other keys may be stalled. The lane asks again at its
    // next check.
    if (shared.scarce && this.slowTargets.has(name)) {
      shared.cancel(lane);
      return undefined;
    }
    const kept = last && dedicated.isKeptFor(name, last) && dedicated.mayKeep(last, isBusy) ? last : undefined;
    const channel = kept ?? (isBusy ? dedicated.take(name) : undefined) ?? shared.take(lane, last);
    if (channel) shared.cancel(lane);
    return channel;
  }

  /** Whether the lane must stop sending on the channel, and give it back once all its messages are confirmed. */
  wantsBack(channel: ConfirmChannel, lane: ChannelNeed): boolean {
    const { shared, dedicated } = this;
    if (channel.needsReplacing) return true;
    if (!channel.window.isShared) return !dedicated.mayKeep(channel, lane.isBusy);
    return shared.exhausted || (lane.isBusy && dedicated.offers(lane.name));
  }

  takeBack(channel: ConfirmChannel): void {
    if (channel.window.isShared) this.shared.giveBack(channel);
  }

  /** Closes a channel whose messages are no longer expected to be confirmed. */
  discard(channel: ConfirmChannel): void {
    if (channel.window.isShared) channel.close();
    else this.dedicated.drop(channel);
  }

  /** Removes a lane that has nothing left to send from the lanes that are waiting for a channel. */
  cancel(lane: ChannelNeed): void {
    this.shared.cancel(lane);
  }

  /** Finds channels for the waiting lanes. Call it after a channel has closed. */
  serve(): void {
    this.shared.serve();
  }

  /** @param slow the lanes whose channels are slow to confirm */
  sweep(now: number, slow: readonly ChannelNeed[]): void {
    this.shared.slow = slow.length;
    this.slowTargets = new Set(slow.map(({ name }) => name));
    this.shared.sweep(now);
    this.dedicated.sweep(now);
  }
}
