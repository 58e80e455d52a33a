import { Injectable } from '@nestjs/common';
import { Background } from '../../core/lifecycle/background.js';
import { Log } from '../../core/logging/log.js';
import { Control } from '../control.js';
import type { ConsumerChannel } from './channel/consumer-channel.js';

const CHECK_INTERVAL_MS = 100;
// A policy that the gateway cannot see may set an expiry. Queues whose expiry is unknown are inspected at this
// interval, which grows with their number so that the total stays within 250 calls a second.
const UNKNOWN_EXPIRY_INTERVAL_MS = 400;
const UNKNOWN_EXPIRY_MS_PER_QUEUE = 4;
const MAX_INTERVAL_MS = 10_000;

/**
 * Keeps classic queues from expiring while their messages are leased. A classic queue with no consumer counts as unused
 * even then, and the broker deletes it with all its messages. Asking for its depth counts as use. Quorum queues do not
 * have this problem.
 */
@Injectable()
export class KeepAlive {
  private readonly channels = new Map<ConsumerChannel, number | undefined>();
  private usedAt = new Map<string, number>();

  constructor(
    private readonly control: Control,
    private readonly log: Log,
    background: Background,
  ) {
    background.every(CHECK_INTERVAL_MS, 'keep leased queues from expiring', () => this.check());
  }

  watch(channel: ConsumerChannel, expiresMs: number | undefined): void {
    this.channels.set(channel, expiresMs);
  }

  private check(): void {
    const now = performance.now();
    const fallbackMs = Math.max(UNKNOWN_EXPIRY_INTERVAL_MS, UNKNOWN_EXPIRY_MS_PER_QUEUE * this.usedAt.size);
    const usedAt = new Map<string, number>();
    for (const [channel, expiresMs] of this.channels) {
      const { queue, heldSince } = channel;
      if (channel.finished) this.channels.delete(channel);
      if (heldSince === undefined || channel.consuming || usedAt.has(queue)) continue;
      const last = this.usedAt.get(queue) ?? heldSince;
      const due = now - last >= Math.min(MAX_INTERVAL_MS, expiresMs === undefined ? fallbackMs : expiresMs / 4);
      usedAt.set(queue, due ? Infinity : last);
      if (due) void this.use(queue);
    }
    this.usedAt = usedAt;
  }

  private async use(queue: string): Promise<void> {
    await this.control
      .inspectQueue(queue)
      .catch(this.log.onFailure('A queue with leases could not be kept from expiring', { queue }));
    if (this.usedAt.has(queue)) this.usedAt.set(queue, performance.now());
  }
}
