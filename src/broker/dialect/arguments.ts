import type { Table } from '../../core/message/amqp-message.js';
import { refusalBehind } from './broker-errors.js';

/**
 * The arguments of a quorum queue that never drops a message for being redelivered. From RabbitMQ 4.0, the default
 * limit is 20 deliveries. A limit of -1 disables that, but on 3.10 it drops a message at its first requeue.
 */
export const KEEPING_QUORUM_QUEUE = { 'x-queue-type': 'quorum', 'x-delivery-limit': 2_000_000_000 };

/**
 * Consumer arguments that a stream refuses, because streams do not support consumer priorities. Without them, a stream
 * would accept the consumer, and a nack would then close the connection.
 */
export const NOT_A_STREAM: Table = { 'x-priority': 0 };

export const LONGEST_CONSUMER_TIMEOUT_MS = 2 * 86_400_000;

/**
 * Consumer arguments with a timeout that is longer than any lease. The gateway expires leases itself, and the broker
 * detects a hung gateway through heartbeats.
 */
export const NO_TIMEOUT: Table = { ...NOT_A_STREAM, 'x-consumer-timeout': LONGEST_CONSUMER_TIMEOUT_MS };

export const STREAM_OFFSET = 'x-stream-offset';

const refused =
  (argument: string) =>
  (error: unknown): boolean =>
    refusalBehind(error)?.refusedArgument === argument;

/** Whether a consumer with `NOT_A_STREAM` was refused because its queue is a stream. */
export const refusedAsStream = refused('x-priority');
/** Whether a consumer with `NO_TIMEOUT` was refused because its queue is no longer a quorum queue. */
export const refusedAsNotQuorum = refused('x-consumer-timeout');
/** Whether a consumer with an offset was refused because its queue is not a stream. */
export const refusedAsNotStream = refused(STREAM_OFFSET);
