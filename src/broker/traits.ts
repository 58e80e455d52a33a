import { Injectable } from '@nestjs/common';
import { LRUCache } from 'lru-cache';
import { hasCode, refusalText } from './broker-errors.js';
import { Control } from './control.js';

export type QueueType = 'classic' | 'quorum' | 'stream';

export interface QueueTraits {
  type: QueueType;
  /**
   * The broker deletes such a queue, messages and all, when its last consumer is cancelled. A queue that the broker
   * will not tell about counts as one.
   */
  autoDelete: boolean;
}

const REMEMBER_MS = 60_000;

/**
 * Finds out what AMQP has no question for, by making calls that the broker must refuse and reading its reasons.
 * None of them can create, change or take anything. Each leaves a channel error in the broker's log.
 */
@Injectable()
export class Traits {
  private readonly queues = new LRUCache<string, Promise<QueueTraits>>({ max: 20_000, ttl: REMEMBER_MS });

  constructor(private readonly control: Control) {}

  ofQueue(queue: string): Promise<QueueTraits> {
    const known = this.queues.get(queue);
    if (known) return known;
    const traits = this.probe(queue);
    this.queues.set(queue, traits);
    traits.catch(() => this.forget(queue));
    return traits;
  }

  forget(queue: string): void {
    this.queues.delete(queue);
  }

  forgetAll(): void {
    this.queues.clear();
  }

  async typeOfQueue(queue: string): Promise<QueueType> {
    try {
      await this.control.safely((declarations) => declarations.consumeAsStream(queue));
      return 'stream';
    } catch (error) {
      const text = refusalText(error);
      if (!text.startsWith("invalid arg 'x-stream-offset'")) throw error;
      return text.endsWith('rabbit_quorum_queue') ? 'quorum' : 'classic';
    }
  }

  /** Whether the exchange is a topic or direct one. Other types ignore a binding's routing key. */
  async routesByKey(exchange: string): Promise<boolean> {
    await this.control.safely((declarations) => declarations.inspectExchange(exchange));
    // An alternate exchange must be a string, so this cannot create the exchange if it has just been deleted.
    const impossible = { type: 'topic', durable: true, arguments: { 'alternate-exchange': 0 } };
    const text = await this.refusalOf(
      this.control.safely((declarations) => declarations.declareExchange(exchange, impossible)),
    );
    if (!text.startsWith('inequivalent arg')) return false;
    return !text.startsWith("inequivalent arg 'type'") || /but current is '?direct'?$/.test(text);
  }

  private async probe(queue: string): Promise<QueueTraits> {
    const type = await this.typeOfQueue(queue);
    if (type !== 'classic') return { type, autoDelete: false };
    // The broker compares durable, then auto_delete, then arguments. A negative TTL can create nothing.
    const redeclare = (durable: boolean): Promise<string> =>
      this.refusalOf(
        this.control.safely((declarations) =>
          declarations.declareQueue(queue, { durable, arguments: { 'x-message-ttl': -1 } }),
        ),
      );
    let text = await redeclare(true);
    if (text.startsWith("inequivalent arg 'durable'")) text = await redeclare(false);
    return { type, autoDelete: !text.startsWith("inequivalent arg 'x-") };
  }

  private async refusalOf(call: Promise<unknown>): Promise<string> {
    try {
      await call;
      return '';
    } catch (error) {
      if (hasCode(error, 'broker-unavailable') || hasCode(error, 'overloaded')) throw error;
      return refusalText(error);
    }
  }
}
