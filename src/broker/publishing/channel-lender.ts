import type { Settings } from '../../core/config/settings.js';
import type { Log } from '../../core/logging/log.js';
import type { Broker } from '../broker.js';
import type { ConfirmChannel } from './confirm-channel.js';
import { DedicatedChannels } from './dedicated-channels.js';
import { type Borrower, SharedChannels } from './shared-channels.js';

export interface ChannelNeed extends Borrower {
  /** Whether it has more to send than a shared channel takes. */
  readonly isBusy: boolean;
}

/** Decides whether a lane sends on a shared channel or on a dedicated one. */
export class ChannelLender {
  private readonly shared: SharedChannels;
  private readonly dedicated: DedicatedChannels;
  /** The names of the targets that have a channel which is slow to confirm. */
  private holdingUp = new Set<string>();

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
   * Returns undefined if the lane must wait.
   * @param last the channel that it had last
   */
  lend(lane: ChannelNeed, last: ConfirmChannel | undefined): ConfirmChannel | undefined {
    const { shared, dedicated } = this;
    const { name, isBusy } = lane;
    // The last channels are kept from an exchange whose other keys may be stalled. The lane asks again at its next check.
    if (shared.scarce && this.holdingUp.has(name)) {
      shared.cancel(lane);
      return undefined;
    }
    const kept = last && dedicated.isKeptFor(name, last) && dedicated.mayKeep(last, isBusy) ? last : undefined;
    const channel = kept ?? (isBusy ? dedicated.take(name) : undefined) ?? shared.take(lane, last);
    if (channel) shared.cancel(lane);
    return channel;
  }

  /** Whether the lane must send no more on the channel, and give it back once all is confirmed. */
  wantsBack(channel: ConfirmChannel, lane: ChannelNeed): boolean {
    const { shared, dedicated } = this;
    if (channel.needsReplacing) return true;
    if (!channel.window.isShared) return !dedicated.mayKeep(channel, lane.isBusy);
    return shared.exhausted || (lane.isBusy && dedicated.offers(lane.name));
  }

  takeBack(channel: ConfirmChannel): void {
    if (channel.window.isShared) this.shared.giveBack(channel);
  }

  /** For a channel whose messages will not be confirmed. */
  discard(channel: ConfirmChannel): void {
    if (channel.window.isShared) channel.close();
    else this.dedicated.drop(channel);
  }

  /** For a lane that has nothing left to send. */
  cancel(lane: ChannelNeed): void {
    this.shared.cancel(lane);
  }

  /** Serves the lanes that wait, after a channel has closed. */
  serve(): void {
    this.shared.serve();
  }

  /** @param slow the lanes whose channels are slow to confirm */
  sweep(now: number, slow: readonly ChannelNeed[]): void {
    this.shared.slow = slow.length;
    this.holdingUp = new Set(slow.map(({ name }) => name));
    this.shared.sweep(now);
    this.dedicated.sweep(now);
  }
}
