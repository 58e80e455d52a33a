import { Injectable } from '@nestjs/common';
import { Broker } from '../../../broker/broker.js';
import { Consumers } from '../../../broker/consuming/consumers.js';
import type { Delivery } from '../../../broker/consuming/delivery.js';
import { QueueInspector } from '../../../broker/queue-inspector.js';
import { Background } from '../../../core/lifecycle/background.js';
import { HeldBytes } from '../../../core/limits/held-bytes.js';
import type { PullOptions } from './pull.js';
import { QueuePuller } from './queue-puller.js';

const IDLE_MS = 30_000;
const IDLE_DURING_SHORTAGE_MS = 1000;

/** Pulls messages from any queue, and keeps each queue's channels open between pulls. */
@Injectable()
export class Pullers {
  private readonly pullers = new Map<string, QueuePuller>();

  constructor(
    private readonly broker: Broker,
    private readonly consumers: Consumers,
    private readonly inspector: QueueInspector,
    private readonly held: HeldBytes,
    background: Background,
  ) {
    background.every(IDLE_MS / 2, 'release idle channels', () => this.dropIdle(IDLE_MS));
    broker.quota.onShortage(() => this.dropIdle(IDLE_DURING_SHORTAGE_MS));
  }

  /** The caller must settle every delivery. */
  async take(queue: string, options: PullOptions): Promise<Delivery[]> {
    this.broker.requireReady();
    const puller = this.pullers.get(queue) ?? new QueuePuller(queue, this.consumers, this.inspector, this.held);
    this.pullers.set(queue, puller);
    try {
      return await puller.take(options);
    } catch (error) {
      // Drop the puller, so that entries for queues that do not exist cannot accumulate.
      if (puller.idle && this.pullers.get(queue) === puller) this.drop(queue, puller);
      throw error;
    }
  }

  private dropIdle(idleMs: number): void {
    const before = performance.now() - idleMs;
    for (const [queue, puller] of this.pullers) if (puller.idle && puller.lastUsed < before) this.drop(queue, puller);
  }

  private drop(queue: string, puller: QueuePuller): void {
    puller.retire();
    this.pullers.delete(queue);
  }
}
