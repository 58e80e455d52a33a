import { isRecord } from '../../core/input/parse-json.js';
import { type Incoming, type Table, textHeader } from '../../core/message/amqp-message.js';

/** Matches the headers that the broker adds when it dead-letters a message. */
export const DEATH_HEADERS = /^x-(death$|(first|last)-death-)/;

/** Returns the broker's dead-lettering records for the message, latest first. Each has a `queue` and a `reason`. */
export function deathsOf({ properties: { headers } }: Incoming): Table[] {
  const recorded = headers?.['x-death'];
  return Array.isArray(recorded) ? recorded.filter(isRecord) : [];
}

/** Returns the message's fields with the exchange and routing key that dead-lettering overwrote. */
export function originOf(message: Incoming): Incoming['fields'] {
  const { fields } = message;
  const [death = {}] = deathsOf(message);
  const [routingKey] = Array.isArray(death['routing-keys']) ? (death['routing-keys'] as unknown[]) : [];
  return {
    ...fields,
    exchange: textHeader(death, 'exchange') ?? fields.exchange,
    routingKey: typeof routingKey === 'string' ? routingKey : fields.routingKey,
  };
}
