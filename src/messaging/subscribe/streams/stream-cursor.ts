import { STREAM_OFFSET } from '../../../broker/dialect/arguments.js';
import { runAtOnce, runInSlices } from '../../../core/input/steps.js';
import { type Incoming, numberHeader } from '../../../core/message/amqp-message.js';
import { joinText, type Text } from '../../../core/message/text.js';
import { deliverySteps } from '../../../core/message/to-delivery.js';
import { topicMatches } from '../../../core/message/topic-pattern.js';
import { type EventStream, gapEvent, messageEvent } from '../../../http/events/event-stream.js';

/** One message of a stream, with its event text kept for the next client. */
export class StreamEntry {
  readonly offset: number;
  /** No message is missing from this offset up to this entry. Some offsets are the broker's own, and hold none. */
  unbrokenFrom: number;
  private readonly texts: [Text?, Text?] = [];

  constructor(
    readonly message: Incoming,
    readonly bytes: number,
  ) {
    this.offset = numberHeader(message.properties.headers, STREAM_OFFSET) ?? 0;
    this.unbrokenFrom = this.offset;
  }

  event(exactBytes: boolean): Text {
    const text =
      this.texts[Number(exactBytes)] ?? messageEvent(runAtOnce(deliverySteps(this.message, exactBytes)), this.offset);
    this.texts[Number(exactBytes)] = text;
    return text;
  }

  /** Does ahead, in slices, the work that `event` would do on a large body. Base64 is quick, and is left. */
  async prepare(): Promise<void> {
    this.texts[0] = messageEvent(await runInSlices(deliverySteps(this.message, false)), this.offset);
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

  /**
   * The events for these entries, with no repeat and with `gap` where messages are missing. It moves the cursor on.
   * `count` is how many of them are messages.
   */
  advance(entries: readonly StreamEntry[]): { events: Text; count: number } {
    const events: Text[] = [];
    let count = 0;
    for (const entry of entries) {
      const { offset, message } = entry;
      const next = this.next ?? offset;
      if (offset < next) continue;
      if (next < entry.unbrokenFrom)
        events.push(
          gapEvent(`Offsets ${next} to ${offset - 1} are not in the stream, most likely past its retention.`),
        );
      if (this.patterns.some((pattern) => topicMatches(pattern, message.fields.routingKey))) {
        events.push(entry.event(this.exactBytes));
        count++;
      }
      this.next = offset + 1;
    }
    return { events: joinText(events), count };
  }
}
