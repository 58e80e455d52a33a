import { STREAM_OFFSET } from '../../../broker/dialect/arguments.js';
import { runAtOnce, runInSlices } from '../../../core/input/steps.js';
import { type Incoming, numberHeader } from '../../../core/message/amqp-message.js';
import { joinText, type Text } from '../../../core/message/text.js';
import { deliverySteps } from '../../../core/message/to-delivery.js';
import { topicMatches } from '../../../core/message/topic-pattern.js';
import { type EventStream, gapEvent, messageEvent } from '../../../http/events/event-stream.js';

/** One message of a stream. Its event text is cached for the next client. */
export class StreamEntry {
  readonly offset: number;
  /**
   * No message is missing between this offset and this entry. It can be lower than `offset`, because the broker uses
   * some offsets for its own records.
   */
  contiguousFrom: number;
  private readonly texts: [Text?, Text?] = [];

  constructor(
    readonly message: Incoming,
    readonly bytes: number,
  ) {
    this.offset = numberHeader(message.properties.headers, STREAM_OFFSET) ?? 0;
    this.contiguousFrom = this.offset;
  }

  event(exactBytes: boolean): Text {
    const text =
      this.texts[Number(exactBytes)] ?? messageEvent(runAtOnce(deliverySteps(this.message, exactBytes)), this.offset);
    this.texts[Number(exactBytes)] = text;
    return text;
  }

  /** Converts a large body in advance and in slices, so that `event` need not. Base64 is fast enough to skip. */
  async prepare(): Promise<void> {
    this.texts[0] = messageEvent(await runInSlices(deliverySteps(this.message, false)), this.offset);
  }
}

/** One client's position in a stream. */
export class StreamCursor {
  /** The offset that the client needs next. It is unknown until the broker has resolved `first` or a time. */
  next?: number;
  /** Whether a write is in progress. Only one runs at a time, so that each client reads at its own pace. */
  writing = false;
  /** Cursors that convert the same entries to the same bytes have the same view. */
  readonly view: string;

  constructor(
    readonly stream: EventStream,
    private readonly patterns: string[],
    private readonly exactBytes: boolean,
  ) {
    this.view = JSON.stringify([patterns, exactBytes]);
  }

  /**
   * Returns the events for these entries and advances the cursor. It skips entries that the client already has, and
   * adds a `gap` event where messages are missing. `count` is the number of message events.
   */
  advance(entries: readonly StreamEntry[]): { events: Text; count: number } {
    const events: Text[] = [];
    let count = 0;
    for (const entry of entries) {
      const { offset, message } = entry;
      const next = this.next ?? offset;
      if (offset < next) continue;
      if (next < entry.contiguousFrom)
        events.push(
          gapEvent(
            `Offsets ${next} to ${offset - 1} are not in the stream, most likely because retention removed them.`,
          ),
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
