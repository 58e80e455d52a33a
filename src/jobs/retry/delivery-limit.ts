import { Injectable } from '@nestjs/common';
import { hasCode, stopsAllPublishing } from '../../broker/dialect/broker-errors.js';
import { Consumers } from '../../broker/consuming/consumers.js';
import type { Delivery } from '../../broker/consuming/delivery.js';
import { slowTargetOf } from '../../broker/dialect/slow-target.js';
import { backoffMs, pause } from '../../core/lifecycle/waiting.js';
import { Log } from '../../core/logging/log.js';
import { Problem } from '../../core/problem/problem.js';
import { standIn } from '../../core/message/copy.js';
import { Retrier } from './retrier.js';

const REASON = 'The broker’s default delivery limit was reached';

/**
 * From RabbitMQ 4.0 a quorum queue drops a message that has come back 20 times, though nobody asked for that. Declaring
 * queues with a higher limit would break every client that declares them without it. So a message that is about to be
 * dropped is replaced by a copy.
 */
@Injectable()
export class DeliveryLimit {
  constructor(
    private readonly retrier: Retrier,
    private readonly log: Log,
    consumers: Consumers,
  ) {
    consumers.rescue = (delivery, { singleActiveConsumer }): Promise<void> =>
      this.rescue(delivery, singleActiveConsumer);
  }

  /**
   * The delivery is held for as long as this takes, since giving it back could be its end.
   * @param ordered whether a copy at the back of the queue would be out of order, so that the dead queue must take it
   */
  private async rescue(delivery: Delivery, ordered: boolean): Promise<void> {
    const { queue } = delivery.channel;
    let dies = ordered;
    for (let failures = 0; delivery.pending; failures++) {
      try {
        if (dies) await this.retrier.retry(delivery, { maxAttempts: 1, reason: REASON });
        else await this.retrier.send(standIn(queue, delivery.message), delivery.account);
        return delivery.settle('ack');
      } catch (error) {
        if (dies && hasCode(error, 'invalid-request') && (await this.retrier.buryBare(delivery, REASON))) return;
        // The queue may be full. If the dead queue is no help either, each is tried in turn.
        const mayTryOther = !ordered || hasCode(error, 'invalid-request');
        // A queue that is only slow will take the copy later.
        const willPass = stopsAllPublishing(error) || (!dies && slowTargetOf(error) !== undefined);
        if (mayTryOther && !willPass) dies = !dies;
        const cause = Problem.from(error).message;
        if (failures === 1) this.log.warn('A message at the delivery limit cannot be copied yet', { queue, cause });
        await pause(backoffMs(failures, 50, 5000));
      }
    }
  }
}
