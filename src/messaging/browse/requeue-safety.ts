import { Injectable } from '@nestjs/common';
import { Broker } from '../../broker/broker.js';
import { queueIsAStream } from '../../broker/consuming/channel/consumer-calls.js';
import { ManagementApi } from '../../broker/management-api.js';
import { type QueueInfo, QueueInspector } from '../../broker/queue-inspector.js';
import { pause } from '../../core/lifecycle/waiting.js';
import { Problem, quote } from '../../core/problem/problem.js';

// Scans can never requeue a message this many times.
const EFFECTIVELY_UNLIMITED = 1_000_000_000;
// Before RabbitMQ 4.3, the management API shows a new queue's policy only after its first statistics are collected.
const WAIT_FOR_POLICY_MS = 7000;

export interface RequeueVerdict {
  info: QueueInfo;
  /** Explains why a requeue could drop a message. Undefined if requeuing is safe. */
  unsafeRequeue?: string;
  /**
   * Whether the only risk is a policy that the gateway cannot see. This applies to a queue with a very high delivery
   * limit, which the gateway sets on queues that must keep their messages.
   */
  onlyPolicyUnknown: boolean;
  /** If requeuing is unsafe, how many requeues a message survives. An unseen policy is assumed to allow one. */
  requeuesAllowed?: number;
}

/** Determines whether a queue's messages can be fetched and requeued without being dropped or reordered. */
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
      const detail = `${quote(queue)} has a single active consumer, which would receive messages out of order during a scan.`;
      throw new Problem('wrong-queue-type', detail);
    }
    if (!this.countsRequeues(info)) return { info, onlyPolicyUnknown: false };
    const limit = info.deliveryLimit ?? this.broker.dialect.defaultDeliveryLimit;
    const counts = `On RabbitMQ ${this.broker.dialect.version}, each scan counts against a quorum queue's delivery limit`;
    if (limit < EFFECTIVELY_UNLIMITED)
      return {
        info,
        onlyPolicyUnknown: false,
        requeuesAllowed: info.policyKnown ? limit : Math.min(limit, 1),
        unsafeRequeue: `${counts}, and the broker drops a message that exceeds this queue's limit of ${limit}.`,
      };
    const unsafeRequeue = info.policyKnown
      ? undefined
      : `${counts}, and the gateway needs MANAGEMENT_URL to see whether a policy sets one.`;
    return { info, unsafeRequeue, onlyPolicyUnknown: info.deliveryLimit !== undefined, requeuesAllowed: 1 };
  }

  private countsRequeues({ type }: QueueInfo): boolean {
    return type === 'quorum' && !this.broker.dialect.nackIsFree;
  }

  private async inspect(queue: string): Promise<QueueInfo> {
    let info = await this.inspector.ofQueue(queue);
    const deadline = performance.now() + WAIT_FOR_POLICY_MS;
    while (this.countsRequeues(info) && this.management.configured) {
      // Bypass the cache, because a policy may have been set since the queue was last inspected.
      this.inspector.forget(queue);
      info = await this.inspector.ofQueue(queue);
      if (info.policyKnown || !this.management.answering || performance.now() > deadline) break;
      await pause(200);
    }
    return info;
  }
}
