import { COPY_HEADERS, type Incoming, numberHeader } from '../../core/message/amqp-message.js';

/** Reads a count header only on a redelivery, when the broker has overwritten any value that the publisher set. */
function brokerCount({ fields, properties }: Incoming, header: string): number | undefined {
  return fields.redelivered ? numberHeader(properties.headers, header) : undefined;
}

/** Returns the number of deliveries that count against a quorum queue's delivery limit. */
export function failedDeliveries(message: Incoming): number {
  return brokerCount(message, 'x-delivery-count') ?? 0;
}

/**
 * Returns how many times a quorum queue has taken back this copy of the message. From RabbitMQ 4.3, this can be more
 * than `failedDeliveries`.
 */
export function returnsOf(message: Incoming, nackIsFree: boolean): number {
  return brokerCount(message, nackIsFree ? 'x-acquired-count' : 'x-delivery-count') ?? 0;
}

/** Returns how many times a quorum queue has delivered the message before, including the copies that it replaces. */
export function earlierDeliveries(message: Incoming, nackIsFree: boolean): number {
  return returnsOf(message, nackIsFree) + (numberHeader(message.properties.headers, COPY_HEADERS.deliveries) ?? 0);
}
