import { isUtf8 } from 'node:buffer';
import type { Message } from '../../client/index.js';
import { JsonSource, membersOf, objectOf } from '../exact-json.js';

/** The fields of a delivery that describe its past, and that a publish cannot set. */
const DELIVERY_FIELDS = new Set([
  ...['exchange', 'routingKey', 'redelivered', 'attempt', 'deliveryCount', 'userId', 'dead'],
  ...['receipt', 'leaseExpiresAt', 'offset'],
]);
/** The headers that the broker has added, or would act on. */
const BROKER_HEADER =
  /^(B?CC|x-death|x-(first|last)-death-.*|x-(delivery|acquired)-count|x-stream-offset|x-basic-.*|x-amqp-1\.0-.*)$/s;
/** Such a reply queue belonged to one caller's request, and the gateway refuses its name. */
const PRIVATE_REPLY_QUEUE = /^"(hopgate\.|amq\.rabbitmq\.reply-to|"$)/;

function headersOf(source: Buffer): JsonSource {
  const headers = membersOf(source);
  if (!headers) return new JsonSource(source.toString());
  const kept = [...headers].filter(([name]) => !BROKER_HEADER.test(name));
  return new JsonSource(objectOf(kept.map(([name, value]) => [name, value.toString()])));
}

function whyNotAnObject(bytes: Buffer): string {
  if (!isUtf8(bytes)) return 'It is not UTF-8. Decompress the input, or save it as UTF-8.';
  return 'It is not a complete JSON object. Each line must be one message, such as {"body": 7}. jq -c writes that form.';
}

/** Converts a message or a delivery to a message. Returns the reason if the line is neither. */
export function toMessage(bytes: Buffer | undefined): Message | string {
  if (!bytes) return 'It is longer than any message can be.';
  const members = membersOf(bytes);
  if (!members) return whyNotAnObject(bytes);
  if (!members.has('body')) {
    const isProblem = members.get('type')?.includes('urn:hopgate:problem:');
    return isProblem ? 'It is an error from a gateway, so the dump is incomplete.' : 'It has no "body".';
  }
  const fields = [...members].flatMap(([name, source]): [string, unknown][] => {
    if (DELIVERY_FIELDS.has(name) || (name === 'replyTo' && PRIVATE_REPLY_QUEUE.test(source.toString()))) return [];
    if (name === 'headers') return [[name, headersOf(source)]];
    return [[name, name === 'body' ? new JsonSource(source.toString()) : JSON.parse(source.toString())]];
  });
  return Object.fromEntries(fields) as Message;
}
