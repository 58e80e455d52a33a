import { runInSlices } from '../../../core/input/steps.js';
import type { Budget } from '../../../core/limits/budget.js';
import type { Incoming } from '../../../core/message/amqp-message.js';
import type { Text } from '../../../core/message/text.js';
import { deliveryJson, deliverySteps } from '../../../core/message/to-delivery.js';
import { messageEvent } from '../../../http/events/event-stream.js';

const BYTES_PER_MESSAGE = 1000;

/** A message for subscribers. It is serialised once for each encoding, however many subscriptions receive it. */
export class Broadcast {
  /** The approximate cost of holding or sending the message. */
  readonly bytes: number;
  private readonly events: Text[] = [];
  private largeEvents?: Promise<Text>[];
  private holders = 0;

  constructor(readonly message: Incoming) {
    this.bytes = message.content.length + BYTES_PER_MESSAGE;
  }

  /** Charges the message to the budget, once for all of its holders. Returns false if the budget is full. */
  hold(budget: Budget, exchange: string): boolean {
    if (this.holders === 0 && !budget.admits(exchange, this.bytes)) return false;
    if (this.holders++ === 0) budget.add(exchange, this.bytes);
    return true;
  }

  release(budget: Budget, exchange: string): void {
    if (--this.holders === 0) budget.add(exchange, -this.bytes);
  }

  event(exactBytes: boolean): Text {
    const encoding = Number(exactBytes);
    this.events[encoding] ??= messageEvent(deliveryJson(this.message, exactBytes));
    return this.events[encoding];
  }

  largeEvent(exactBytes: boolean): Promise<Text> {
    const encoding = Number(exactBytes);
    this.largeEvents ??= [];
    this.largeEvents[encoding] ??= runInSlices(deliverySteps(this.message, exactBytes)).then((json) =>
      messageEvent(json),
    );
    return this.largeEvents[encoding];
  }
}
