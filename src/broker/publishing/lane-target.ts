import type { Outgoing } from '../../core/message/amqp-message.js';
import { publicExchange } from '../../core/message/names.js';
import { Problem, quote } from '../../core/problem/problem.js';
import { SlowTarget } from '../dialect/slow-target.js';

/** What all the messages of a lane have in common. */
export interface LaneTarget {
  /** The exchange's name as callers write it. */
  readonly exchange: string;
  /** Set if every message reaches only this queue. */
  readonly queue?: string;
  readonly routingKey?: string;
}

/** Returns the only queue that the message reaches, if that is known. */
export function queueOf({ exchange, routingKey, queue }: Outgoing): string | undefined {
  return exchange === '' ? routingKey : queue;
}

/** Returns the message's queue as the target if it is known, and otherwise its whole exchange. */
export function targetOf(message: Outgoing): LaneTarget {
  return { exchange: publicExchange(message.exchange), queue: queueOf(message) };
}

/** Returns a name for the target. All lanes of one exchange have the same name, unless their queues are known. */
export function nameOf({ exchange, queue }: LaneTarget): string {
  return queue === undefined ? `exchange ${exchange}` : `queue ${queue}`;
}

/** @param since when the target was found to be slow, if it is slow */
export function notKeepingUp({ exchange, queue, routingKey }: LaneTarget, since?: number): Problem {
  const keys = routingKey === undefined ? 'some routing keys' : `the routing key ${quote(routingKey)}`;
  const what = queue === undefined ? `A queue bound to ${quote(exchange)} for ${keys}` : `The queue ${quote(queue)}`;
  return new Problem('overloaded', `${what} is not keeping up with its publishers. Slow down and try again.`, {
    published: 'no',
    cause: new SlowTarget(exchange, queue ?? '', since),
  });
}
