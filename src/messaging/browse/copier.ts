import { Injectable } from '@nestjs/common';
import { randomUUID } from 'node:crypto';
import { originOf } from '../../broker/dialect/deaths.js';
import { Publisher } from '../../broker/publishing/publisher.js';
import { COPY_HEADERS, type Incoming } from '../../core/message/amqp-message.js';
import { replacementOf } from '../../core/message/copy.js';
import { queueNotFound } from '../../core/message/names.js';
import type { RequeueVerdict } from './requeue-safety.js';
import type { Copying } from './scan-pass.js';

/** Makes the copies for a scan that cannot requeue its messages without dropping or reordering them. */
@Injectable()
export class Copier {
  constructor(private readonly publisher: Publisher) {}

  forPass(queue: string, { unsafeRequeue, onlyPolicyUnknown }: RequeueVerdict): Copying {
    const id = randomUUID();
    const requeue = async (message: Incoming): Promise<void> => {
      const copy = replacementOf(queue, { ...message, fields: originOf(message) }, false);
      copy.properties.headers = { ...copy.properties.headers, [COPY_HEADERS.scan]: id };
      const verdict = await this.publisher.publish(copy);
      if (verdict !== 'routed') throw verdict === 'unroutable' ? queueNotFound(queue) : verdict;
    };
    return {
      requeue,
      isCopy: ({ properties }) => properties.headers?.[COPY_HEADERS.scan] === id,
      holdsCopies: unsafeRequeue === undefined,
      hasDeliveryLimit: unsafeRequeue !== undefined && !onlyPolicyUnknown,
    };
  }
}
