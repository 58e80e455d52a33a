import type { Settings } from '../../core/config/settings.js';
import type { Log } from '../../core/logging/log.js';
import type { Broker } from '../broker.js';
import { RESERVE_FOR_OPTIONAL_CHANNELS } from '../connections/channel-quota.js';
import type { ManagedConnection } from '../connections/managed-connection.js';
import { ConfirmChannel, type Window } from './confirm-channel.js';
import { SHARED_WINDOW } from './shared-channels.js';

// The share of the in-flight budget for all dedicated windows together. The rest stays available even if every
// dedicated channel is stalled.
const SHARE_OF_BUDGET = 0.6;
const UNNEEDED_MS = 30_000;
const OPEN_TIMEOUT_MS = 5000;
const BACKOFF_AFTER_FAILURE_MS = 5000;
const BACKOFF_AT_LIMIT_MS = 60_000;

interface Link {
  readonly connection: ManagedConnection;
  /** Undefined while the channel is opening. */
  channel?: ConfirmChannel;
  /** The queue or exchange that the channel last published to. */
  target?: string;
  /** When a target last had more to send than fits in a shared channel's window. */
  neededAt: number;
  /** Set if the connection must close as soon as no lane uses it. */
  unwanted?: boolean;
}

/**
 * Lends channels that each have their own connection. They can have a large window, because only one target waits if
 * the broker stops reading such a connection. A busy lane borrows one instead of a shared channel. If none is free, the
 * lane publishes more slowly, but its messages are not refused.
 */
export class DedicatedChannels {
  private readonly links = new Map<ManagedConnection, Link>();
  private readonly window: Window;
  private readonly size: number;
  private openAgainAt = 0;

  constructor(
    private readonly broker: Broker,
    { PUBLISH_CONNECTIONS, MAX_IN_FLIGHT, MAX_IN_FLIGHT_BYTES }: Settings,
    private readonly log: Log,
  ) {
    this.size = PUBLISH_CONNECTIONS;
    const share = SHARE_OF_BUDGET / Math.max(1, PUBLISH_CONNECTIONS);
    this.window = {
      messages: Math.max(SHARED_WINDOW.messages, Math.round(MAX_IN_FLIGHT * share)),
      bytes: Math.max(SHARED_WINDOW.bytes, MAX_IN_FLIGHT_BYTES * share),
      isShared: false,
    };
  }

  /** Whether a channel is free for the target. If none is, this may start opening one for a later call. */
  offers(target: string): boolean {
    return this.find(target) !== undefined;
  }

  take(target: string): ConfirmChannel | undefined {
    const link = this.find(target);
    if (!link) return undefined;
    link.target = target;
    link.neededAt = performance.now();
    return link.channel;
  }

  /** Whether a lane can reuse its last channel although it is briefly not busy. This avoids switching back later. */
  isKeptFor(target: string, channel: ConfirmChannel): boolean {
    const link = this.links.get(channel.connection);
    return (
      link?.channel === channel && link.target === target && !channel.user && channel.open && !channel.needsReplacing
    );
  }

  /** Whether the lane that holds the channel may continue to send on it. */
  mayKeep(channel: ConfirmChannel, isBusy: boolean): boolean {
    const link = this.links.get(channel.connection);
    if (!link || link.unwanted) return false;
    const now = performance.now();
    if (isBusy) link.neededAt = now;
    return now - link.neededAt < UNNEEDED_MS;
  }

  sweep(now: number): void {
    for (const link of this.links.values())
      if (link.channel && !link.channel.user && (link.unwanted || now - link.neededAt > UNNEEDED_MS)) this.remove(link);
  }

  /**
   * Closes every connection as soon as no lane uses it. Called when the broker has refused a connection or a channel
   * that other work needs.
   */
  shed(): void {
    if (this.links.size === 0) return;
    this.openAgainAt = performance.now() + BACKOFF_AT_LIMIT_MS;
    for (const link of this.links.values()) link.unwanted = true;
    this.sweep(performance.now());
  }

  /** Destroys the channel's connection, which is the only way to close one that the broker has stopped reading. */
  drop({ connection }: ConfirmChannel): void {
    connection.drop('The broker did not confirm its messages');
    this.remove({ connection });
  }

  private find(target: string): Link | undefined {
    const links = [...this.links.values()];
    const free = links.filter(({ channel, unwanted }) => channel && !channel.user && !unwanted);
    const usable = free.filter((link) => this.isUsable(link, target));
    const found = usable.find((link) => link.target === target) ?? usable[0];
    if (found || links.some(({ channel }) => !channel) || performance.now() < this.openAgainAt) return found;
    const broken = free.find(({ channel }) => !channel?.open || channel.needsReplacing);
    const link = broken ?? (links.length < this.size ? this.add() : free.sort((a, b) => a.neededAt - b.neededAt)[0]);
    if (link) void this.openChannel(link);
    return undefined;
  }

  private isUsable({ channel, target: last, connection }: Link, target: string): boolean {
    if (!channel?.open || channel.needsReplacing) return false;
    return last === undefined || last === target || connection.dialect.unblocksAfterQueueDelete;
  }

  private add(): Link {
    const link = { connection: this.broker.addPublishing(), neededAt: performance.now() };
    // Defer the removal, because the connection's manager has not finished handling the disconnect.
    link.connection.onChange(() => link.connection.up || queueMicrotask(() => this.remove(link)));
    this.links.set(link.connection, link);
    return link;
  }

  private async openChannel(link: Link): Promise<void> {
    link.channel?.close();
    link.channel = undefined;
    link.target = undefined;
    link.neededAt = performance.now();
    const timer = setTimeout(() => this.remove(link), OPEN_TIMEOUT_MS).unref();
    try {
      await link.connection.whenUp();
      const open = (): Promise<ConfirmChannel> => ConfirmChannel.open(link.connection, this.window);
      link.channel = await this.broker.quota.admit(RESERVE_FOR_OPTIONAL_CHANNELS, open);
    } catch (error) {
      this.openAgainAt = Math.max(this.openAgainAt, performance.now() + BACKOFF_AFTER_FAILURE_MS);
      this.remove(link);
      this.log.failure('A dedicated connection could not be opened, so a busy target publishes more slowly', error);
    }
    clearTimeout(timer);
  }

  private remove({ connection }: Pick<Link, 'connection'>): void {
    if (this.links.delete(connection)) this.broker.removePublishing(connection);
  }
}
