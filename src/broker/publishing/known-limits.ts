import { LRUCache } from 'lru-cache';
import type { Outgoing } from '../../core/message/amqp-message.js';
import type { Problem } from '../../core/problem/problem.js';
import { type BrokerRefusal, tooLargeForBroker } from '../dialect/broker-errors.js';

// Sending the first message of each routing key alone would be slow if every key is new. Once the broker has accepted
// this many keys and refused none, all keys are trusted.
const KEYS_TO_TRY = 64;
const MAX_KEYS = 2000;

/** What the gateway has learned about the broker's `max_message_size`, which the broker does not announce. */
export class KnownSizes {
  accepted = 4096;
  limit = Infinity;
}

/**
 * Records what the broker has accepted on one exchange. The broker closes the channel if the exchange is missing or
 * internal, if permissions refuse the exchange or the routing key, or if the body is too large. A message is therefore
 * considered safe only after the broker has accepted a similar one.
 */
export class KnownLimits {
  private exchangeWorks = false;
  private keyWasRefused = false;
  private keys?: LRUCache<string, true>;

  /** @param keyed whether the exchange may have topic permissions */
  constructor(
    private readonly size: KnownSizes,
    keyed: boolean,
  ) {
    if (keyed) this.keys = newKeyCache();
  }

  covers({ content, routingKey }: Outgoing): boolean {
    return this.exchangeWorks && content.length <= this.size.accepted && (!this.keys || this.keys.has(routingKey));
  }

  knownRefusal({ content }: Outgoing): Problem | undefined {
    return content.length > this.size.limit ? tooLargeForBroker(this.size.limit) : undefined;
  }

  accept({ content, routingKey }: Outgoing): void {
    this.exchangeWorks = true;
    this.size.accepted = Math.max(this.size.accepted, content.length);
    this.keys?.set(routingKey, true);
    if (!this.keyWasRefused && (this.keys?.size ?? 0) >= KEYS_TO_TRY) this.keys = undefined;
  }

  /** Records a refusal. Returns true if it concerns one message, and false if it applies to the whole exchange. */
  learn(refusal: BrokerRefusal): boolean {
    const { sizeLimit } = refusal;
    if (sizeLimit !== undefined) {
      this.size.limit = sizeLimit;
      this.size.accepted = sizeLimit;
      return true;
    }
    if (refusal.concernsRoutingKey) {
      this.keyWasRefused = true;
      this.keys ??= newKeyCache();
      return true;
    }
    this.exchangeWorks = false;
    return false;
  }

  /** Stops trusting a routing key after a refusal, so that the next message with that key is sent alone again. */
  forget({ routingKey }: Outgoing): void {
    this.keys?.delete(routingKey);
  }
}

function newKeyCache(): LRUCache<string, true> {
  return new LRUCache({ maxSize: MAX_KEYS, sizeCalculation: () => 1, updateAgeOnHas: true });
}
