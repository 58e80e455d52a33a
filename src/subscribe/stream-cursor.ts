import { type EventStream, gapEvent, messageEvent } from '../http/event-stream.js';
import { type Incoming, numberHeader } from '../message/amqp-message.js';
import { deliveryJson } from '../message/to-delivery.js';
import { topicMatches } from '../message/topic-pattern.js';

export const OFFSET_FIELD = 'x-stream-offset';

/** One message of a stream, with its event text kept for the next client. */
export class StreamEntry {
  readonly offset: number;
  private readonly texts: [string?, string?] = [];

  constructor(
    readonly message: Incoming,
    readonly bytes: number,
  ) {
    this.offset = numberHeader(message.properties.headers, OFFSET_FIELD) ?? 0;
  }

  event(exactBytes: boolean): string {
    return (this.texts[Number(exactBytes)] ??= messageEvent(deliveryJson(this.message, exactBytes), this.offset));
  }
}

/** One client's place in a stream. */
export class StreamCursor {
  /** The offset that the client needs next. It is unknown until the broker has resolved `first` or a time. */
  next?: number;
  /** Whether a write is under way. There is one at a time, so that each client reads at its own pace. */
  writing = false;
  /** The same for cursors that turn the same entries into the same bytes. */
  readonly view: string;

  constructor(
    readonly stream: EventStream,
    private readonly patterns: string[],
    private readonly exactBytes: boolean,
  ) {
    this.view = JSON.stringify([patterns, exactBytes]);
  }

  /** The events for these entries, with no repeat and with `gap` where offsets are missing. It moves the cursor on. */
  advance(entries: readonly StreamEntry[]): string {
    let events = '';
    for (const entry of entries) {
      const { offset, message } = entry;
      const next = this.next ?? offset;
      if (offset < next) continue;
      if (offset > next)
        events += gapEvent(`Offsets ${next} to ${offset - 1} are not in the stream, most likely past its retention.`);
      if (this.patterns.some((pattern) => topicMatches(pattern, message.fields.routingKey)))
        events += entry.event(this.exactBytes);
      this.next = offset + 1;
    }
    return events;
  }
}
