import { Injectable } from '@nestjs/common';
import type { FastifyReply } from 'fastify';
import { type Delivery, HeldBytes } from '../broker/delivery.js';
import { Traits } from '../broker/traits.js';
import { Settings } from '../config/settings.js';
import { Clients } from '../http/clients.js';
import { sendAndReport } from '../http/send-json.js';
import { deliveryJson } from '../message/to-delivery.js';
import { type QueueTraffic, Traffic } from '../metrics/traffic.js';
import { Problem } from '../problem/problem.js';
import type { PullRequest } from './consume.dto.js';
import { Leases } from './leases.js';
import { Pullers } from './pullers.js';

function giveBack(deliveries: Delivery[]): void {
  for (const delivery of deliveries) delivery.settle('give-back');
}

/** Answers long polls. */
@Injectable()
export class PullService {
  constructor(
    private readonly pullers: Pullers,
    private readonly leases: Leases,
    private readonly clients: Clients,
    private readonly traits: Traits,
    private readonly traffic: Traffic,
    private readonly held: HeldBytes,
    private readonly settings: Settings,
  ) {}

  async pull(queue: string, request: PullRequest, reply: FastifyReply): Promise<void> {
    const { autoAck, encoding } = request;
    const leaseMs = this.leases.checkedDuration(request.leaseMs);
    const deliveries = await this.wait(queue, request, reply);
    const traffic = this.traffic.queue(queue);
    const exactBytes = encoding === 'base64';
    if (!autoAck) return this.sendLeased(deliveries, traffic, leaseMs, exactBytes, reply);
    if (
      !(await this.send(
        reply,
        deliveries.map(({ message }) => deliveryJson(message, exactBytes)),
      ))
    )
      return giveBack(deliveries);
    for (const delivery of deliveries) delivery.settle('ack');
    traffic.delivered.pull += deliveries.length;
    traffic.settled.ack += deliveries.length;
  }

  private async wait(queue: string, { max, waitMs, autoAck }: PullRequest, reply: FastifyReply): Promise<Delivery[]> {
    const deadline = performance.now() + waitMs;
    const client = this.clients.admit('poll', reply);
    const { signal } = client;
    try {
      const overload = this.leases.overload(autoAck);
      if (overload) throw overload;
      // The queue shows in the metrics while its first poll still waits.
      await this.traits.ofQueue(queue);
      this.traffic.queue(queue);
      const deliveries = await this.pullers.take(queue, {
        max: autoAck ? max : Math.min(max, this.leases.room),
        deadline,
        signal,
      });
      // At shutdown the poll is answered with what it has. A client that left takes nothing with it.
      if (signal.aborted && !(signal.reason instanceof Problem)) giveBack(deliveries.splice(0));
      if (autoAck || deliveries.length <= this.leases.room) return deliveries;
      giveBack(deliveries.splice(Math.max(0, this.leases.room)));
      if (deliveries.length === 0) throw this.leases.overload(false) as Problem;
      return deliveries;
    } finally {
      client.release();
    }
  }

  private async sendLeased(
    deliveries: Delivery[],
    traffic: QueueTraffic,
    leaseMs: number,
    exactBytes: boolean,
    reply: FastifyReply,
  ): Promise<void> {
    const now = Date.now();
    const leaseExpiresAt = new Date(now + leaseMs).toISOString();
    const leases = deliveries.map((delivery) => this.leases.grant(delivery, traffic, leaseMs, now));
    const messages = leases.map(({ delivery, receipt }) =>
      deliveryJson(delivery.message, exactBytes, { receipt, leaseExpiresAt }),
    );
    if (await this.send(reply, messages)) traffic.delivered.pull += leases.length;
    else giveBack(leases.filter((lease) => this.leases.remove(lease)).map(({ delivery }) => delivery));
  }

  /** A response that its client does not read stays in memory even if its leases expire, so it counts on its own. */
  private send(reply: FastifyReply, messages: string[]): Promise<boolean> {
    const body = Buffer.from(`{"messages":[${messages.splice(0).join(',')}]}`);
    const { length } = body;
    this.held.bytes += length;
    return sendAndReport(reply, body, this.settings.CLIENT_TIMEOUT_MS).finally(() => (this.held.bytes -= length));
  }
}
