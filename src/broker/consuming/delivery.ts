import { GATEWAY_ACCOUNT } from '../../core/limits/accounts.js';
import type { Budget } from '../../core/limits/budget.js';
import type { Incoming } from '../../core/message/amqp-message.js';
import { tableMemory } from '../../core/message/field-table.js';

const NOTHING = Buffer.alloc(0);
const COPY_BELOW_BYTES = 16_384;

/** `requeue` follows a failed attempt. `give-back` is for a message that no client has seen. */
export type Outcome = 'ack' | 'reject' | 'requeue' | 'give-back';

type EndListener = (outcome: Outcome | 'lost') => void;

/** What a delivery knows of the channel that it came on. */
export interface DeliveryChannel {
  readonly queue: string;
  /** How long a delivery can be held before the broker takes it back. */
  readonly longestHoldMs: number;
  /** What its deliveries count against. */
  readonly budget: Budget;
  settle(delivery: Delivery, outcome: Outcome): void;
  countBytes(change: number, account: string): void;
  sync(): Promise<void>;
}

/** A message that the broker has handed over, and takes back unless it is settled. */
export class Delivery {
  bytes: number;
  /** Whose share of the budgets it uses, and a copy of it too. */
  account = GATEWAY_ACCOUNT;
  /** False once it is settled or its channel is gone. */
  pending = true;
  private endListeners?: EndListener[];
  readonly receivedAt = performance.now();

  constructor(
    readonly channel: DeliveryChannel,
    readonly message: Incoming,
  ) {
    const { headers } = message.properties;
    this.bytes = message.content.length + (headers ? tableMemory(headers) : 0);
    channel.countBytes(this.bytes, this.account);
  }

  /** Counts it for a caller from now on. Returns whether that caller had room before. */
  chargeTo(account: string): boolean {
    const { channel, bytes } = this;
    channel.budget.add(this.account, -bytes);
    const hadRoom = channel.budget.roomFor(account) > 0;
    channel.budget.add(account, bytes);
    this.account = account;
    return hadRoom;
  }

  /** Calls back once, when the delivery is settled or lost. */
  onEnd(listener: EndListener): void {
    if (this.endListeners) this.endListeners.push(listener);
    else this.endListeners = [listener];
  }

  settle(outcome: Outcome): void {
    // A second ack of one delivery tag closes the channel, and every other lease on it.
    if (!this.pending) return;
    this.pending = false;
    this.uncount();
    this.channel.settle(this, outcome);
    this.endListeners?.forEach((listener) => listener(outcome));
  }

  /** For a message that is kept. A small body is a view of a whole 64 KiB socket read, all of which it would keep alive. */
  detach(): void {
    const { message } = this;
    if (message.content.length < COPY_BELOW_BYTES) message.content = Buffer.from(message.content);
  }

  /** Frees the memory of a message that is over a budget and will be given back. */
  discard(): void {
    this.uncount();
    this.message.content = NOTHING;
    this.message.properties = {};
  }

  lose(): void {
    if (!this.pending) return;
    this.pending = false;
    this.uncount();
    this.endListeners?.forEach((listener) => listener('lost'));
  }

  private uncount(): void {
    this.channel.countBytes(-this.bytes, this.account);
    this.bytes = 0;
  }
}

export function giveBack(deliveries: Iterable<Delivery>): void {
  for (const delivery of deliveries) delivery.settle('give-back');
}
