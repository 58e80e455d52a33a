import { randomUUID } from 'node:crypto';
import { brokerUnavailable } from '../broker/broker-errors.js';
import type { Broker } from '../broker/broker.js';
import { PrivateQueue } from '../broker/private-queue.js';
import { type EventStream, gapEvent, messageEvent, tooSlow } from '../http/event-stream.js';
import { Bell } from '../lifecycle/waiting.js';
import type { Incoming } from '../message/amqp-message.js';
import { deliveryJson } from '../message/to-delivery.js';
import { Audience } from './audience.js';
import { Pacer } from './pacer.js';
import type { Selection } from './selection.js';

// The queue fills only while this replica cannot read as fast as the exchange gets messages.
const MAX_WAITING = 100_000;
const CHECK_EVERY_MS = 1000;
const BUSY_MESSAGES = 100;
// Deleting an exchange removes its bindings, and nothing tells us if it is declared again at once.
const REBIND_EVERY_CHECKS = 30;

/** The clients that want bodies in the same encoding, and the events gathered for them. */
interface View {
  exactBytes: boolean;
  streams: Set<EventStream>;
  events: string;
}

/** One broker queue, for all this replica's clients with the same selection. Each event is serialised once. */
export class Subscription extends Audience {
  private readonly views: View[] = [false, true].map((exactBytes) => ({ exactBytes, streams: new Set(), events: '' }));
  private readonly pacer = new Pacer(() => this.flush());
  private received = 0;

  constructor(
    readonly selection: Selection,
    broker: Broker,
    private readonly allowance: () => number,
    onEnded: () => void,
  ) {
    super(broker, onEnded);
  }

  serve(stream: EventStream, exactBytes: boolean): Promise<void> {
    const { streams } = this.views[Number(exactBytes)] as View;
    return this.admit(stream, async () => {
      stream.ready();
      streams.add(stream);
      await this.changed.until(() => this.over, undefined, stream.signal);
      streams.delete(stream);
    });
  }

  protected async session(signal: AbortSignal): Promise<void> {
    const channel = await this.broker.openChannel('live');
    const closed = new Bell();
    channel.onClosed(() => closed.ring());
    try {
      const name = `hopgate.live.${randomUUID()}`;
      const queue = await PrivateQueue.open(channel, name, { 'x-max-length': MAX_WAITING }, (message) =>
        this.receive(message),
      );
      const bind = (): Promise<unknown> => Promise.all(this.selection.bindings.map((binding) => queue.bind(binding)));
      await bind();
      this.tell('The connection to the broker was lost, so messages may have been missed.', true);
      this.goLive();
      this.pacer.request();
      for (
        let checks = 1;
        !(await closed.until(() => !queue.open || signal.aborted, CHECK_EVERY_MS, signal));
        checks++
      ) {
        if (signal.aborted) break;
        const busy = this.received > BUSY_MESSAGES;
        this.received = 0;
        if (busy && (await queue.countReady()) > MAX_WAITING / 2)
          this.tell('The gateway cannot keep up, so messages may be dropped.', false);
        if (checks % REBIND_EVERY_CHECKS === 0) await bind();
      }
      if (!signal.aborted) throw brokerUnavailable();
    } finally {
      channel.close();
    }
  }

  /** Sends `gap` to the clients that are already here. */
  private tell(detail: string, readyAgain: boolean): void {
    for (const view of this.views) {
      for (const stream of view.streams) {
        stream.send(gapEvent(detail));
        if (readyAgain) stream.ready();
      }
    }
  }

  private receive(message: Incoming): void {
    this.received++;
    if (!this.selection.accepts(message)) return;
    for (const view of this.views)
      if (view.streams.size > 0) view.events += messageEvent(deliveryJson(message, view.exactBytes));
    this.pacer.request();
  }

  private flush(): void {
    // Until then the events wait, since `gap` and `ready` must come first.
    if (!this.live) return;
    const allowance = this.allowance();
    for (const view of this.views) {
      if (view.events === '') continue;
      const bytes = Buffer.from(view.events);
      view.events = '';
      for (const stream of view.streams) {
        if (stream.lag > allowance) stream.close(tooSlow());
        else stream.send(bytes);
      }
    }
  }
}
