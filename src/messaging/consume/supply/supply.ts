import { Injectable } from '@nestjs/common';
import { Broker } from '../../../broker/broker.js';
import type { Delivery } from '../../../broker/consuming/delivery.js';
import { type QueueInfo, QueueInspector } from '../../../broker/queue-inspector.js';
import { type Abort, pause } from '../../../core/lifecycle/waiting.js';
import { Pacer } from '../../controls/pacer.js';
import { QueueControls } from '../../controls/queue-controls.js';
import { RateBuckets } from '../../controls/rate-buckets.js';
import { OrderedQueues } from '../order/ordered-queues.js';
import { Owners } from '../order/owners.js';
import type { PullOptions } from '../pull/pull.js';
import { Pullers } from '../pull/pullers.js';
import { PacedQueues } from './paced-queues.js';
import { type Watch, Watchers } from './watchers.js';

/** The longest single wait of a client that has no deadline. */
export const LONG_WAIT_MS = 60_000;

interface Source {
  /** Returns undefined if the pull must choose its source again. */
  take(queue: string, options: PullOptions): Promise<Delivery[] | undefined>;
}

/** Takes messages from a user's queue, in the way that its controls require. */
@Injectable()
export class Supply {
  private readonly watchers = new Watchers();

  constructor(
    private readonly controls: QueueControls,
    private readonly buckets: RateBuckets,
    private readonly pullers: Pullers,
    private readonly paced: PacedQueues,
    private readonly ordered: OrderedQueues,
    private readonly inspector: QueueInspector,
    private readonly broker: Broker,
    owners: Owners,
  ) {
    controls.onChange((queue) => this.watchers.interrupt(queue));
    owners.onChange((queue) => this.watchers.interrupt(queue));
  }

  /**
   * The caller must settle every delivery.
   * @param known the result of `inspect`, if the caller already has it
   */
  async take(queue: string, options: PullOptions, known?: QueueInfo): Promise<Delivery[]> {
    const { account, maxBytes, deadline, isMove } = options;
    const since = performance.now();
    for (let info = known ?? (await this.inspect(queue)); ; info = await this.inspect(queue)) {
      const source = this.sourceOf(queue, info, isMove);
      const isKeyed = !isMove && this.isKeyed(queue, info);
      // Only a look-ahead can tell the keys of a batch apart.
      const max = isKeyed && source !== this.ordered ? 1 : options.max;
      const signal = this.watch(queue, options.signal);
      try {
        const taken = await source.take(queue, { account, max, maxBytes, deadline, signal, since, isMove, isKeyed });
        if (options.signal.aborted || (taken && (taken.length > 0 || !signal.aborted))) return taken ?? [];
      } finally {
        signal.end();
      }
    }
  }

  /** Returns the queue's properties, once its controls are known. */
  inspect(queue: string): Promise<QueueInfo> {
    this.broker.requireReady();
    const { loading } = this.controls;
    return loading ? loading.then(() => this.inspector.ofQueue(queue)) : this.inspector.ofQueue(queue);
  }

  /** Whether the broker may push the queue's messages straight to a client. */
  isUncontrolled(queue: string, info: QueueInfo): boolean {
    return this.sourceOf(queue, info) === this.pullers && !this.isKeyed(queue, info);
  }

  isKeyed(queue: string, info: QueueInfo): boolean {
    return this.controls.orderOf(queue, info) !== undefined;
  }

  isPaused(queue: string): boolean {
    return this.controls.of(queue).paused;
  }

  watch(queue: string, outer: Abort): Watch {
    return this.watchers.watch(queue, outer);
  }

  /** Waits until the pause and the rate allow one delivery of a message that this replica already holds. */
  async waitForPermit(queue: string, signal: AbortSignal): Promise<void> {
    const pacer = new Pacer(queue, this.buckets);
    while (!signal.aborted) {
      const watch = this.watch(queue, signal);
      try {
        const { paused, ratePerSecond } = this.controls.of(queue);
        const demand = { messages: 1, workers: 1, deadline: performance.now() + LONG_WAIT_MS };
        if (!paused && (await pacer.claim(ratePerSecond, demand)) > 0) return;
        await pause(paused ? LONG_WAIT_MS : Math.min(pacer.waitMs, LONG_WAIT_MS), watch);
      } finally {
        watch.end();
      }
    }
  }

  private sourceOf(queue: string, info: QueueInfo, isMove = false): Source {
    const { paused, ratePerSecond } = this.controls.of(queue);
    const obeys = !isMove && info.type !== 'stream';
    if (obeys && paused) return this.paced;
    if (this.ordered.serves(queue, info)) return this.ordered;
    return obeys && ratePerSecond !== undefined ? this.paced : this.pullers;
  }
}
