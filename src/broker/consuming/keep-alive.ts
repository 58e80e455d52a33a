import { Injectable } from '@nestjs/common';
import { Background } from '../../core/lifecycle/background.js';
import { Log } from '../../core/logging/log.js';
import { Control } from '../control.js';
import type { ConsumerChannel } from './channel/consumer-channel.js';

const CHECK_EVERY_MS = 100;
// For queues whose expiry is unknown, as a policy may set one: this often, but no more than 250 calls a second in all.
const BLIND_EVERY_MS = 400;
const BLIND_MS_PER_QUEUE = 4;
const LONGEST_PAUSE_MS = 10_000;

/**
 * A classic queue with no consumer counts as unused even while its messages are leased, and expires with all that it
 * holds. Asking for its depth counts as use. A quorum queue needs no such help.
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
    background.every(CHECK_EVERY_MS, 'keep leased queues from expiring', () => this.check());
  }

  watch(channel: ConsumerChannel, expiresMs: number | undefined): void {
    this.channels.set(channel, expiresMs);
  }

  private check(): void {
    const now = performance.now();
    const blindMs = Math.max(BLIND_EVERY_MS, BLIND_MS_PER_QUEUE * this.usedAt.size);
    const usedAt = new Map<string, number>();
    for (const [channel, expiresMs] of this.channels) {
      const { queue, heldSince } = channel;
      if (channel.finished) this.channels.delete(channel);
      if (heldSince === undefined || channel.consuming || usedAt.has(queue)) continue;
      const last = this.usedAt.get(queue) ?? heldSince;
      const due = now - last >= Math.min(LONGEST_PAUSE_MS, expiresMs === undefined ? blindMs : expiresMs / 4);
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
