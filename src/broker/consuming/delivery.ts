import { GATEWAY_ACCOUNT } from '../../core/limits/accounts.js';
import type { Budget } from '../../core/limits/budget.js';
import type { Incoming } from '../../core/message/amqp-message.js';
import { tableMemory } from '../../core/message/field-table.js';

const EMPTY_BODY = Buffer.alloc(0);
const COPY_BELOW_BYTES = 16_384;

/**
 * Both `requeue` and `give-back` return the message to its queue. `requeue` follows a failed attempt, and `give-back`
 * is for a message that no client has seen.
 */
export type Outcome = 'ack' | 'reject' | 'requeue' | 'give-back';

type EndListener = (outcome: Outcome | 'lost') => void;

/** A retry in which the message keeps its place in the queue. */
export interface RetryInPlace {
  /** The number of the next attempt. */
  attempt: number;
  delayMs: number;
  /** The id that a webhook generated for a message that has none. */
  webhookId?: string;
}

/** The part of a channel that its deliveries use. */
export interface DeliveryChannel {
  readonly queue: string;
  /** How long a delivery can be held without risking the broker's consumer timeout. */
  readonly longestHoldMs: number;
  /** The budget that the channel's deliveries count against. */
  readonly budget: Budget;
  /**
   * Set if a retry keeps the message's place. It says where the message waits for its next delivery: in the broker's
   * queue, or in a replica's look-ahead. Otherwise, a retry needs a copy.
   */
  readonly keepsOrderIn?: 'queue' | 'look-ahead';
  /** Whether another replica holds the messages, and so can lose them without this replica noticing. */
  readonly isBorrowed?: boolean;
  /** Whether the queue's delivery limit would remove the message if it were requeued. */
  isAtLimit?(delivery: Delivery): boolean;
  /** Replaces such a message with a copy, and settles it. On a queue that keeps its order, the copy is a dead letter. */
  rescue?(delivery: Delivery): Promise<void>;
  settle(delivery: Delivery, outcome: Outcome): void;
  countBytes(change: number, account: string): void;
  sync(): Promise<void>;
}

/** A message that the broker has delivered. The broker requeues it unless it is settled. */
export class Delivery {
  bytes: number;
  /** The account that is charged for this delivery, and for publishing any copy of it. */
  account = GATEWAY_ACCOUNT;
  /** False once the delivery is settled or lost. */
  pending = true;
  /** Set by `retryInPlace`, for the channel. */
  retry?: RetryInPlace;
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

  /** Moves the delivery's bytes to a caller's account. Returns whether that account had capacity before the move. */
  chargeTo(account: string): boolean {
    const { channel, bytes } = this;
    channel.budget.add(this.account, -bytes);
    const hadRoom = channel.budget.roomFor(account) > 0;
    channel.budget.add(account, bytes);
    this.account = account;
    return hadRoom;
  }

  /** Calls the listener once, when the delivery is settled or lost. */
  onEnd(listener: EndListener): void {
    if (this.endListeners) this.endListeners.push(listener);
    else this.endListeners = [listener];
  }

  settle(outcome: Outcome): void {
    // A second ack of the same delivery tag would close the channel, and end every other lease on it.
    if (!this.pending) return;
    this.pending = false;
    this.uncount();
    this.channel.settle(this, outcome);
    this.endListeners?.forEach((listener) => listener(outcome));
  }

  /** Requeues the message after a delay. The channel must have `keepsOrderIn`. */
  retryInPlace(retry: RetryInPlace): void {
    if (this.pending) this.retry = retry;
    this.settle('requeue');
  }

  /**
   * Copies a small body into its own buffer, for a message that will be held for a while. The original is a view of a
   * 64 KiB socket read, and would keep that whole buffer in memory.
   */
  detach(): void {
    const { message } = this;
    if (message.content.length < COPY_BELOW_BYTES) message.content = Buffer.from(message.content);
  }

  /** Frees the memory of a message that exceeds a budget and will be requeued. */
  discard(): void {
    this.uncount();
    this.message.content = EMPTY_BODY;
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
