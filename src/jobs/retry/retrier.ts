import { Injectable } from '@nestjs/common';
import type { Delivery } from '../../broker/consuming/delivery.js';
import { Control } from '../../broker/control.js';
import { KEEPING_QUORUM_QUEUE } from '../../broker/dialect/arguments.js';
import { hasCode } from '../../broker/dialect/broker-errors.js';
import { Publisher } from '../../broker/publishing/publisher.js';
import { QueueInspector } from '../../broker/queue-inspector.js';
import { backoffMs } from '../../core/lifecycle/waiting.js';
import { Log } from '../../core/logging/log.js';
import { attemptOf, COPY_HEADERS, type Outgoing, textHeader } from '../../core/message/amqp-message.js';
import { copyFor, markDead } from '../../core/message/copy.js';
import { deadQueueOf, queueNotFound } from '../../core/message/names.js';
import { Problem } from '../../core/problem/problem.js';
import { Leases } from '../../messaging/consume/leases/leases.js';
import { type SettleCommand, Settler } from '../../messaging/consume/leases/settler.js';
import { Progress } from '../../messaging/consume/progress.js';
import { Delays } from '../../messaging/delay/delays.js';
import { DeclaredQueues } from '../../metrics/declared-queues.js';
import { Traffic } from '../../metrics/traffic.js';
import { Tracing } from '../../operations/tracing/tracing.js';

const FIRST_DELAY_MS = 1000;
const LONGEST_DELAY_MS = 900_000;
const NO_ATTEMPTS_LEFT = 'No attempts left';

export interface RetryPolicy {
  delayMs?: number;
  maxAttempts: number;
  reason?: string;
}

export function defaultDelayMs(attempt: number): number {
  return backoffMs(attempt - 1, FIRST_DELAY_MS, LONGEST_DELAY_MS);
}

/**
 * Publishes a copy of a failed delivery, either for another attempt or to the dead queue. The original is acked only
 * after the copy is confirmed. On a queue that keeps its order, another attempt needs no copy.
 */
@Injectable()
export class Retrier {
  constructor(
    private readonly publisher: Publisher,
    private readonly delays: Delays,
    private readonly control: Control,
    private readonly inspector: QueueInspector,
    private readonly traffic: Traffic,
    private readonly declared: DeclaredQueues,
    private readonly progress: Progress,
    private readonly tracing: Tracing,
    settler: Settler,
    leases: Leases,
    private readonly log: Log,
  ) {
    settler.define<SettleCommand & RetryPolicy>('retry', (lease, policy) =>
      leases.whileHolding(lease, async () => ({ outcome: await this.retry(lease.delivery, policy) })),
    );
    leases.onFailedAttempt((delivery, maxAttempts) => this.retry(delivery, { maxAttempts, reason: 'lease expired' }));
  }

  /** If this throws, the delivery is still unsettled. */
  async retry(delivery: Delivery, { delayMs, maxAttempts, reason }: RetryPolicy): Promise<'retried' | 'dead'> {
    const { channel, message } = delivery;
    const { queue } = channel;
    const attempt = attemptOf(message);
    const wouldBeDropped = channel.keepsOrderIn !== undefined && channel.isAtLimit?.(delivery) === true;
    if (attempt < maxAttempts && !wouldBeDropped) {
      await this.deliverAgain(delivery, attempt + 1, delayMs ?? defaultDelayMs(attempt), reason);
      this.traffic.queue(queue).settled.retry++;
      return 'retried';
    }
    const deadReason = reason ?? NO_ATTEMPTS_LEFT;
    await this.traced('dead-letter', delivery, () =>
      this.deadLetter(delivery, markDead(copyFor(deadQueueOf(queue), message, attempt), deadReason)),
    );
    this.progress.replace(delivery, 'failed', deadReason);
    delivery.settle('ack');
    this.traffic.queue(queue).settled.dead++;
    return 'dead';
  }

  /** Sends a delivery to the dead queue without its headers. Returns whether that succeeded. */
  async deadLetterWithoutHeaders(delivery: Delivery, reason: string): Promise<boolean> {
    const { properties } = delivery.message;
    const { headers } = properties;
    properties.headers = undefined;
    try {
      await this.retry(delivery, { maxAttempts: 1, reason: `${reason}. Its headers were too large to copy.` });
      return true;
    } catch (error) {
      this.log.failure('A message could not be moved to its dead queue', error, { queue: delivery.channel.queue });
      properties.headers = headers;
      return false;
    }
  }

  /** Retries a delivery after a delay, without counting an attempt. */
  postpone(delivery: Delivery, delayMs: number, reason: string): Promise<void> {
    return this.deliverAgain(delivery, attemptOf(delivery.message), delayMs, reason);
  }

  /** Sends a copy to its queue, and throws unless the broker has confirmed it. */
  async send(message: Outgoing, account: string, delayMs = 0): Promise<void> {
    if (delayMs > 0) return this.delays.delay({ message, mandatory: true, delayMs }, { account });
    const verdict = await this.publisher.publish(message, { account });
    if (verdict instanceof Problem) throw verdict;
    if (verdict === 'unroutable') throw queueNotFound(message.routingKey).withPublished('no');
  }

  private async deliverAgain(delivery: Delivery, attempt: number, delayMs: number, reason?: string): Promise<void> {
    const { channel, message, account } = delivery;
    await this.traced('retry', delivery, async () => {
      if (!channel.keepsOrderIn) await this.send(copyFor(channel.queue, message, attempt), account, delayMs);
    });
    this.progress.replace(delivery, 'retrying', reason);
    const webhookId = textHeader(message.properties.headers, COPY_HEADERS.webhookId);
    if (channel.keepsOrderIn) delivery.retryInPlace({ attempt, delayMs, webhookId });
    else delivery.settle('ack');
  }

  private traced(name: string, { message, channel }: Delivery, copy: () => Promise<void>): Promise<void> {
    return this.tracing.spans?.replace(name, message, channel.queue, copy) ?? copy();
  }

  /**
   * Declares the dead queue only if the publish shows that it is missing, so an existing one keeps its own settings.
   */
  private async deadLetter({ channel: { queue }, account }: Delivery, copy: Outgoing): Promise<void> {
    const dead = copy.routingKey;
    try {
      await this.send(copy, account);
    } catch (error) {
      if (!hasCode(error, 'queue-not-found')) throw error;
      const { type } = await this.inspector.ofQueue(queue);
      const table = type === 'quorum' ? KEEPING_QUORUM_QUEUE : { 'x-queue-type': 'classic' };
      await this.control.runForQueue(dead, (declarations) =>
        declarations.declareQueue(dead, { durable: true, arguments: table }),
      );
      await this.send(copy, account);
    }
    this.traffic.queue(dead);
    this.declared.announce(dead);
  }
}
