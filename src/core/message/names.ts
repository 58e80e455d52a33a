import { Problem, quote } from '../problem/problem.js';

/** The prefix of the gateway's own queues and exchanges. */
export const RESERVED_PREFIX = 'hopgate.';
export const DEFAULT_EXCHANGE = 'amq.default';
export const DIRECT_REPLY_PREFIX = 'amq.rabbitmq.reply-to';

export const DEAD_SUFFIX = '.dead';

export type TargetKind = 'exchange' | 'queue';

export interface Target {
  kind: TargetKind;
  name: string;
}

/** Returns the target of an input that must name either an exchange or a queue. */
export function targetOf({ exchange, queue }: { exchange?: string; queue?: string }): Target {
  if ((exchange === undefined) === (queue === undefined))
    throw Problem.invalid('exchange', 'or queue must be set, and not both');
  return exchange === undefined ? { kind: 'queue', name: queue ?? '' } : { kind: 'exchange', name: exchange };
}

/** Checks the length of an AMQP short string, the type of routing keys, most properties and table keys. */
export function checkShortText(text: string): string | undefined {
  if (text.length <= 85) return undefined;
  const bytes = Buffer.byteLength(text);
  return bytes > 255 ? `must be at most 255 bytes of UTF-8, not ${bytes}` : undefined;
}

export function checkName(name: string): string | undefined {
  if (name === '') return 'must not be empty';
  // RabbitMQ strips line breaks from a name, so it would act on a different name from the one that was authorised.
  if (/[\r\n]/.test(name)) return 'must not contain a line break';
  return checkShortText(name);
}

export function refuseReserved(name: string): void {
  if (name.startsWith(RESERVED_PREFIX)) {
    throw new Problem(
      'forbidden',
      `${quote(name)} is reserved: only the gateway may use names that start with "hopgate.".`,
    );
  }
  // The broker decodes the rest of such a name. A name that the broker did not issue can crash a shared channel.
  if (name.startsWith(DIRECT_REPLY_PREFIX)) {
    throw new Problem('forbidden', 'Direct reply-to needs an AMQP channel. Use the request and reply routes instead.');
  }
}

/** Returns an exchange's name in AMQP, where the default exchange is the empty string. */
export function wireExchange(name: string): string {
  return name === DEFAULT_EXCHANGE ? '' : name;
}

export function publicExchange(name: string): string {
  return name === '' ? DEFAULT_EXCHANGE : name;
}

export function deadQueueOf(queue: string): string {
  const dead = queue + DEAD_SUFFIX;
  if (checkShortText(dead))
    throw Problem.invalid('queue', `is too long to have a dead queue: ${quote(dead)} is over 255 bytes`);
  return dead;
}

export function queueNotFound(queue: string): Problem {
  return new Problem('queue-not-found', `There is no queue ${quote(queue)}. Declare it with PUT /v1/queues/{name}.`);
}
