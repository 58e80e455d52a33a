import type { Table } from '../../core/message/amqp-message.js';
import { refusalBehind } from './broker-errors.js';

/** From RabbitMQ 4.0 a quorum queue drops a message after 20 deliveries. -1 lifts that there, but drops at once on 3.10. */
export const KEEPING_QUORUM_QUEUE = { 'x-queue-type': 'quorum', 'x-delivery-limit': 2_000_000_000 };

/** Streams refuse a consumer priority. Without one a stream accepts the consumer, and a nack then closes the connection. */
export const NOT_A_STREAM: Table = { 'x-priority': 0 };

/** Longer than any lease. The gateway ends those itself, and heartbeats tell the broker if the gateway hangs. */
export const NO_TIMEOUT: Table = { ...NOT_A_STREAM, 'x-consumer-timeout': 2 * 86_400_000 };

export const STREAM_OFFSET = 'x-stream-offset';

const refused =
  (argument: string) =>
  (error: unknown): boolean =>
    refusalBehind(error)?.refusedArgument === argument;

/** Whether a consumer with `NOT_A_STREAM` was refused because its queue is one. */
export const refusedAsStream = refused('x-priority');
/** Whether a consumer with `NO_TIMEOUT` was refused because its queue is no longer a quorum queue. */
export const refusedAsNotQuorum = refused('x-consumer-timeout');
/** Whether a consumer with an offset was refused because its queue is no stream. */
export const refusedAsNotStream = refused(STREAM_OFFSET);
