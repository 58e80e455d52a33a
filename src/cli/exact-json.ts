/*
 * JSON.parse rounds integers above 2^53, and JSON.stringify rewrites numbers such as 1.0. The commands therefore print
 * a delivery as the gateway wrote it, and publish a body as it was read.
 */
import type { Delivery, JsonCodec } from '../client/index.js';
import { JsonWalker, visitMembers } from '../core/input/json-walker.js';
import { runAtOnce, type Steps } from '../core/input/steps.js';

/** JSON text that is sent as it is. It can be any field of a message. */
export class JsonSource {
  constructor(readonly text: string) {}
}

const sources = new WeakMap<object, string>();

/** Returns the JSON of a delivery that the client has parsed, without its lease. */
export function sourceOf(delivery: Delivery): string {
  const { receipt, leaseExpiresAt } = delivery;
  const source = sources.get(delivery) ?? JSON.stringify(delivery);
  return receipt ? source.replace(`,${JSON.stringify({ receipt, leaseExpiresAt }).slice(1, -1)}`, '') : source;
}

/** Returns the source of each member of a JSON object, or undefined if the bytes are not one. */
export function membersOf(bytes: Buffer): Map<string, Buffer> | undefined {
  const members = new Map<string, Buffer>();
  return runAtOnce(visitMembers(bytes, (name, source) => members.set(name, source))) ? members : undefined;
}

export function objectOf(members: [name: string, json: string][]): string {
  return `{${members.map(([name, json]) => `${JSON.stringify(name)}:${json}`).join()}}`;
}

function* rememberItems(list: Buffer, items: object[]): Steps<void> {
  const walker = new JsonWalker(list);
  for (let [more, index] = [walker.enter(), 0]; more; more = walker.next())
    sources.set(items[index++] as object, (yield* walker.value()).toString());
}

export const EXACT_JSON: JsonCodec = {
  parse(text) {
    const value = JSON.parse(text) as { messages?: object[]; body?: unknown } | null;
    const list = value?.messages && membersOf(Buffer.from(text))?.get('messages');
    if (list) runAtOnce(rememberItems(list, value.messages ?? []));
    else if (value?.body !== undefined) sources.set(value, text);
    return value;
  },
  stringify(value) {
    const members = Object.entries(value as Record<string, unknown>).filter(([, member]) => member !== undefined);
    return objectOf(
      members.map(([name, member]) => [name, member instanceof JsonSource ? member.text : JSON.stringify(member)]),
    );
  },
};
