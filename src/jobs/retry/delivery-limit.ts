import { Injectable } from '@nestjs/common';
import { Consumers, Rescuer } from '../../broker/consuming/consumers.js';
import type { Delivery } from '../../broker/consuming/delivery.js';
import { hasCode, stopsAllPublishing } from '../../broker/dialect/broker-errors.js';
import { slowTargetOf } from '../../broker/dialect/slow-target.js';
import { QueueInfo } from '../../broker/queue-inspector.js';
import { Background } from '../../core/lifecycle/background.js';
import { backoffMs, pause } from '../../core/lifecycle/waiting.js';
import { Log } from '../../core/logging/log.js';
import { replacementOf } from '../../core/message/copy.js';
import { Retrier } from './retrier.js';

const REASON = 'The broker’s default delivery limit was reached';

/**
 * From RabbitMQ 4.0 a quorum queue drops a message that has come back 20 times, though nobody asked for that. Declaring
 * queues with a higher limit would break every client that declares them without it. So a message that is about to be
 * dropped is replaced by a copy.
 */
@Injectable()
export class DeliveryLimit implements Rescuer {
  constructor(
    private readonly retrier: Retrier,
    private readonly log: Log,
    consumers: Consumers,
    private readonly background: Background,
  ) {
    consumers.registerRescuer(this);
  }

  /**
   * The delivery is held until a copy is confirmed, because returning it could make the broker drop it. On an ordered
   * queue a copy at the back would be out of order, so the message goes to the dead queue.
   */
  async rescue(delivery: Delivery, { singleActiveConsumer: ordered }: QueueInfo): Promise<void> {
    const { queue } = delivery.channel;
    let dies = ordered;
    for (let failures = 0; delivery.pending && !this.background.signal.aborted; failures++) {
      try {
        if (dies) await this.retrier.retry(delivery, { maxAttempts: 1, reason: REASON });
        else await this.retrier.send(replacementOf(queue, delivery.message), delivery.account);
        return delivery.settle('ack');
      } catch (error) {
        if (
          dies &&
          hasCode(error, 'invalid-request') &&
          (await this.retrier.deadLetterWithoutHeaders(delivery, REASON))
        )
          return;
        // The queue may be full. If the dead queue is no help either, each is tried in turn.
        const mayTryOther = !ordered || hasCode(error, 'invalid-request');
        // A queue that is only slow will take the copy later.
        const willPass = stopsAllPublishing(error) || (!dies && slowTargetOf(error) !== undefined);
        if (mayTryOther && !willPass) dies = !dies;
        if (failures > 0) this.log.failure('A message at the delivery limit cannot be copied yet', error, { queue });
        await pause(backoffMs(failures, 50, 5000), this.background.signal);
      }
    }
  }
}
