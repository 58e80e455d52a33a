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

const DEFAULT_LIMIT = 'The broker’s default delivery limit was reached';
const OWN_LIMIT = 'The queue’s delivery limit was reached';

/**
 * Replaces a message with a copy shortly before the broker's default delivery limit would drop it. From RabbitMQ 4.0, a
 * quorum queue drops a message after 20 requeues even if no limit was configured. Declaring queues with a higher limit
 * is not an option, because it would break every client that declares them without that argument.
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
   * Holds the delivery until a copy is confirmed, because requeuing it could make the broker drop it. On a queue with a
   * single active consumer, a copy at the back would be out of order, so the message goes to the dead queue instead.
   */
  async rescue(delivery: Delivery, { singleActiveConsumer: ordered, handlesFailures }: QueueInfo): Promise<void> {
    const { queue } = delivery.channel;
    const reason = handlesFailures ? OWN_LIMIT : DEFAULT_LIMIT;
    let toDeadQueue = ordered;
    for (let failures = 0; delivery.pending && !this.background.signal.aborted; failures++) {
      try {
        if (toDeadQueue) await this.retrier.retry(delivery, { maxAttempts: 1, reason });
        else await this.retrier.send(replacementOf(queue, delivery.message), delivery.account);
        return delivery.settle('ack');
      } catch (error) {
        if (
          toDeadQueue &&
          hasCode(error, 'invalid-request') &&
          (await this.retrier.deadLetterWithoutHeaders(delivery, reason))
        )
          return;
        // The queue may be full. If the dead queue also refuses the copy, the attempts alternate between the two.
        const mayTryOther = !ordered || hasCode(error, 'invalid-request');
        // A queue that is only slow will accept the copy later.
        const isTemporary = stopsAllPublishing(error) || (!toDeadQueue && slowTargetOf(error) !== undefined);
        if (mayTryOther && !isTemporary) toDeadQueue = !toDeadQueue;
        if (failures > 0) this.log.failure('A message at the delivery limit cannot be copied yet', error, { queue });
        await pause(backoffMs(failures, 50, 5000), this.background.signal);
      }
    }
  }
}
