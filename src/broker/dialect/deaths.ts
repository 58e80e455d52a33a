import { COPY_HEADERS, type Incoming, type Table, textHeader } from '../../core/message/amqp-message.js';
import { itemsIn, tableIn } from '../../core/message/field-table.js';

/** Matches the headers that the broker adds when it dead-letters a message. */
export const DEATH_HEADERS = /^x-(death$|(first|last)-death-)/;

/** Returns the broker's dead-lettering records for the message, latest first. Each has a `queue` and a `reason`. */
export function deathsOf({ properties: { headers } }: Incoming): Table[] {
  return itemsIn(headers?.['x-death'])
    .map(tableIn)
    .filter((death) => death !== undefined);
}

/** Returns why a message is dead: the reason that a worker supplied, or otherwise the broker's reason. */
export function reasonOf(message: Incoming): string {
  const given = textHeader(message.properties.headers, COPY_HEADERS.deadReason);
  return given ?? textHeader(deathsOf(message)[0], 'reason') ?? '';
}

/** Returns the message's fields with the exchange and routing key that dead-lettering overwrote. */
export function originOf(message: Incoming): Incoming['fields'] {
  const { fields } = message;
  const [death = {}] = deathsOf(message);
  const [routingKey] = itemsIn(death['routing-keys']);
  return {
    ...fields,
    exchange: textHeader(death, 'exchange') ?? fields.exchange,
    routingKey: typeof routingKey === 'string' ? routingKey : fields.routingKey,
  };
}
