import { Injectable } from '@nestjs/common';
import type { Delivery } from '../../broker/consuming/delivery.js';
import { QueueScans } from '../../broker/scanning/queue-scans.js';
import { Drain } from '../../core/lifecycle/drain.js';
import { Supply } from '../consume/supply/supply.js';
import { MessageSelector, PassResult } from './scan-pass.js';

// If a replica is killed during a pass, at most this many messages are duplicated.
const BATCH = 100;
const MAX_EMPTY_PULLS = 5;

/** Removes messages from the head of a queue. It skips none, so it can pull like any consumer and needs no scan. */
@Injectable()
export class HeadPass {
  constructor(
    private readonly supply: Supply,
    private readonly scans: QueueScans,
    private readonly drain: Drain,
  ) {}

  async run(account: string, queue: string, selector: MessageSelector): Promise<PassResult> {
    const { signal } = this.drain;
    const result: PassResult = { removed: 0, skippedMatches: false };
    const handle = async (delivery: Delivery): Promise<void> => {
      try {
        if (!(await selector.handle(delivery.message))) return;
        delivery.settle('ack');
        result.removed++;
      } catch (error) {
        result.failure ??= error;
      } finally {
        delivery.settle('give-back');
      }
    };
    try {
      for (let emptyPulls = 0; result.removed < selector.max && !result.failure && !signal.aborted;) {
        const max = Math.min(BATCH, selector.max - result.removed);
        const deliveries = await this.supply.take(queue, { account, max, deadline: 0, signal, isMove: true });
        // An empty pull does not prove that the queue is empty, because a scan may be holding the remaining messages.
        if (deliveries.length === 0 && (++emptyPulls === MAX_EMPTY_PULLS || (await this.scans.countReady(queue)) === 0))
          break;
        await Promise.all(deliveries.map(handle));
        await deliveries[0]?.channel.sync();
      }
    } catch (error) {
      result.failure ??= error;
    }
    return result;
  }
}
