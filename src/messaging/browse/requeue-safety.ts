import { Injectable } from '@nestjs/common';
import { Broker } from '../../broker/broker.js';
import { queueIsAStream } from '../../broker/consuming/channel/consumer-calls.js';
import { ManagementApi } from '../../broker/management-api.js';
import { type QueueInfo, QueueInspector } from '../../broker/queue-inspector.js';
import { pause } from '../../core/lifecycle/waiting.js';
import { Problem, quote } from '../../core/problem/problem.js';

// More returns than anyone's looking can use up.
const AS_GOOD_AS_NO_LIMIT = 1_000_000_000;
// Before RabbitMQ 4.3 a new queue's policy shows only with its first statistics.
const WAIT_FOR_POLICY_MS = 7000;

export interface RequeueVerdict {
  info: QueueInfo;
  /** Why putting a message back could drop it, if it could. */
  unsafeRequeue?: string;
  /** Whether that is only for want of seeing policies, on a queue that the gateway made to keep its messages. */
  onlyPolicyUnknown: boolean;
}

/** Finds out whether a queue's messages can be taken and put back without harm. */
@Injectable()
export class RequeueSafety {
  constructor(
    private readonly broker: Broker,
    private readonly inspector: QueueInspector,
    private readonly management: ManagementApi,
  ) {}

  async of(queue: string): Promise<RequeueVerdict> {
    const info = await this.inspect(queue);
    if (info.type === 'stream') throw queueIsAStream(queue);
    if (info.singleActiveConsumer) {
      const detail = `${quote(queue)} has a single active consumer, who would get later messages while these are held.`;
      throw new Problem('wrong-queue-type', detail);
    }
    if (!this.countsReturns(info)) return { info, onlyPolicyUnknown: false };
    const limit = info.deliveryLimit ?? this.broker.dialect.defaultDeliveryLimit;
    const counts = `On RabbitMQ ${this.broker.dialect.version} each look counts against a quorum queue's delivery limit`;
    if (limit < AS_GOOD_AS_NO_LIMIT)
      return {
        info,
        onlyPolicyUnknown: false,
        unsafeRequeue: `${counts}, and past its ${limit} a message is dropped.`,
      };
    const unsafeRequeue = info.policyKnown
      ? undefined
      : `${counts}, and only with MANAGEMENT_URL can one in a policy be seen.`;
    return { info, unsafeRequeue, onlyPolicyUnknown: info.deliveryLimit !== undefined };
  }

  private countsReturns({ type }: QueueInfo): boolean {
    return type === 'quorum' && !this.broker.dialect.nackIsFree;
  }

  private async inspect(queue: string): Promise<QueueInfo> {
    let info = await this.inspector.ofQueue(queue);
    const deadline = performance.now() + WAIT_FOR_POLICY_MS;
    while (this.countsReturns(info) && this.management.configured) {
      // A policy may have been set since it was last asked for.
      this.inspector.forget(queue);
      info = await this.inspector.ofQueue(queue);
      if (info.policyKnown || !this.management.answering || performance.now() > deadline) break;
      await pause(200);
    }
    return info;
  }
}
