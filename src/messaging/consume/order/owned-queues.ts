import { Injectable } from '@nestjs/common';
import { Registry } from 'prom-client';
import { Broker } from '../../../broker/broker.js';
import { Attempts } from '../../../broker/consuming/attempts.js';
import { Consumers } from '../../../broker/consuming/consumers.js';
import { QueueInspector } from '../../../broker/queue-inspector.js';
import { Locks } from '../../../broker/replicas/locks.js';
import { Background } from '../../../core/lifecycle/background.js';
import { Drain } from '../../../core/lifecycle/drain.js';
import { pause } from '../../../core/lifecycle/waiting.js';
import { HeldBytes } from '../../../core/limits/held-bytes.js';
import { Log } from '../../../core/logging/log.js';
import type { Problem } from '../../../core/problem/problem.js';
import { addScraped, type Sample } from '../../../metrics/scraped.js';
import { QueueControls } from '../../controls/queue-controls.js';
import { RateBuckets } from '../../controls/rate-buckets.js';
import { Owners, type OwnerStatus } from './owners.js';
import { type OwnerParts, QueueOwner } from './queue-owner.js';

const REVIEW_INTERVAL_MS = 100;
const RELEASE_RETRY_MS = 500;

function statusOf(queue: string, owner: QueueOwner): OwnerStatus {
  return { queue, held: owner.waitingCount, reach: owner.sizing.reach };
}

/** The ordered queues whose lock this replica has. */
@Injectable()
export class OwnedQueues {
  private readonly queues = new Map<string, QueueOwner>();
  private readonly releases = new Map<string, Promise<void>>();
  private readonly parts: OwnerParts;

  constructor(
    private readonly locks: Locks,
    private readonly owners: Owners,
    private readonly drain: Drain,
    consumers: Consumers,
    inspector: QueueInspector,
    controls: QueueControls,
    buckets: RateBuckets,
    attempts: Attempts,
    held: HeldBytes,
    log: Log,
    broker: Broker,
    background: Background,
    registry: Registry,
  ) {
    const { queues } = this;
    this.parts = { consumers, inspector, controls, buckets, attempts, held, log };
    owners.report(() => [...queues].map(([queue, owner]) => statusOf(queue, owner)));
    controls.onChange((queue) => queues.get(queue)?.review());
    background.every(REVIEW_INTERVAL_MS, 'review the ordered queues', () => this.review());
    const stopAll = (): void => queues.forEach((owner) => owner.stop());
    // The locks end with the control connection.
    broker.control.onChange(() => broker.control.up || stopAll());
    drain.signal.addEventListener('abort', stopAll);
    drain.waitFor('ordered queues', () => queues.size + this.releases.size);
    const help = 'Messages that wait in this replica for their turn. They are not counted as ready.';
    addScraped(registry, 'hopgate_queue_messages_held', help, ['queue'], () => [
      ...controls.ordered.map((queue): Sample => [0, { queue }]),
      ...[...queues].map(([queue, { waitingCount }]): Sample => [waitingCount, { queue }]),
    ]);
  }

  get(queue: string): QueueOwner | undefined {
    return this.queues.get(queue);
  }

  /** Tries to become the queue's owner. Calls for one queue must not overlap. */
  async acquire(queue: string): Promise<'locked' | 'busy' | Problem> {
    await this.releases.get(queue);
    const outcome = await this.locks.take('order', queue);
    if (outcome !== 'locked') return outcome;
    const owner = new QueueOwner(queue, this.parts, this.owners.get(queue)?.reach);
    if (this.drain.started) owner.stop();
    this.queues.set(queue, owner);
    void this.owners.changeOwn(statusOf(queue, owner));
    this.owners.notify(queue);
    return outcome;
  }

  private review(): void {
    for (const [queue, owner] of this.queues) {
      owner.review();
      if (!owner.isDone) continue;
      this.queues.delete(queue);
      this.releases.set(queue, this.release(queue, owner));
      this.owners.notify(queue);
    }
  }

  /** The announcement comes first, because the next owner needs its `reach`. */
  private async release(queue: string, owner: QueueOwner): Promise<void> {
    await this.owners.changeOwn({ ...statusOf(queue, owner), released: true });
    while (!(await this.locks.release('order', queue)) && !this.drain.started) await pause(RELEASE_RETRY_MS);
    this.releases.delete(queue);
  }
}
