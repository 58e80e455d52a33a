import { EventOptions } from '../consume/consume.dto.js';
import { OneOf, Text, TextList } from '../../core/input/fields.js';
import { checkTime } from '../../core/input/time.js';
import { checkShortText } from '../../core/message/names.js';
import { checkPatternCost } from '../../core/message/topic-pattern.js';

const checkPattern = (pattern: string): string | undefined => checkShortText(pattern) ?? checkPatternCost(pattern);

const OFFSET = /^\d{1,15}$/;

/** Accepts -1, which is the id of the `ready` event on an empty stream. */
export function checkEventId(id: string): string | undefined {
  return OFFSET.test(id) || id === '-1' || id === '' ? undefined : 'must be the id of an event from this stream';
}

function checkFrom(from: string): string | undefined {
  if (from === 'next' || from === 'first' || OFFSET.test(from) || !checkTime(from)) return undefined;
  return 'must be next, first, an offset or an RFC 3339 time (write a + as %2B)';
}

class KeyedEventOptions extends EventOptions {
  @TextList(checkPattern, 1, 32, { description: 'Topic patterns. By default, every key that you may read.' })
  routingKey?: string[];
}

export class ExchangeEventsQuery extends KeyedEventOptions {
  @OneOf(['all', 'any'], { default: 'all', description: 'How the `header.Name=value` parameters combine.' }) match!:
    'all' | 'any';
  declare headers?: Record<string, string>;
}

export class StreamEventsQuery extends KeyedEventOptions {
  @Text(checkFrom, { default: 'next', description: '`next`, `first`, an offset or an RFC 3339 time.' }) from!: string;
  @Text(checkEventId, {
    description: 'Resumes after this id. The Last-Event-ID header overrides this parameter, and both override `from`.',
  })
  lastEventId?: string;
}
