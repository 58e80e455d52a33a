import type { Incoming, Outgoing, Table } from '../../core/message/amqp-message.js';
import { WireWriter } from '../../core/message/wire-writer.js';

interface Candidate {
  readonly message: Outgoing;
  readonly returned: boolean;
}

const writer = new WireWriter();

/** Sorts the headers first, because RabbitMQ 4 does so too. */
function fingerprint(headers: Table = {}): Buffer {
  const sorted = Object.entries(headers).sort(([a], [b]) => (a < b ? -1 : 1));
  return writer.encode(() => writer.table(Object.fromEntries(sorted)));
}

/**
 * Finds the publish that a basic.return belongs to. A return has no delivery tag, and callers may reuse a message ID,
 * so this also compares the routing key, the body and the headers. Returns arrive in order, so the oldest match is the
 * right one.
 */
export function findReturned<T extends Candidate>(unconfirmed: Iterable<T>, returned: Incoming): T | undefined {
  const headers = fingerprint(returned.properties.headers);
  let nearest: T | undefined;
  for (const candidate of unconfirmed) {
    const { routingKey, properties, content } = candidate.message;
    if (candidate.returned || properties.messageId !== returned.properties.messageId) continue;
    if (routingKey !== returned.fields.routingKey || !content.equals(returned.content)) continue;
    if (fingerprint(properties.headers).equals(headers)) return candidate;
    // A broker that adds headers to incoming messages returns them with more headers than were sent.
    nearest ??= candidate;
  }
  return nearest;
}
