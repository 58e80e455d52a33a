import { Injectable } from '@nestjs/common';
import type { Caller } from '../../../auth/caller.js';
import { type Delivery, giveBack } from '../../../broker/consuming/delivery.js';
import { QueueInspector } from '../../../broker/queue-inspector.js';
import { Drain } from '../../../core/lifecycle/drain.js';
import { type Account, Accounts } from '../../../core/limits/accounts.js';
import type { LeaseFields } from '../../../core/message/to-delivery.js';
import { Problem } from '../../../core/problem/problem.js';
import { Traffic } from '../../../metrics/traffic.js';
import type { PullRequest } from '../consume.dto.js';
import { Leases, type LeaseTerms } from '../leases/leases.js';
import { Settler, type SettleResult } from '../leases/settler.js';
import { Progress } from '../progress.js';
import { Pullers } from './pullers.js';

export interface PullResult {
  deliveries: Delivery[];
  /** One for each delivery, unless the pull is with `autoAck`. */
  leases?: LeaseFields[];
  /** One for each receipt, if the pull had `ack`. */
  acked?: SettleResult[];
  /** Must be called once. Messages that did not reach the client go back, and with `autoAck` the others are acked. */
  finish: (reachedClient: boolean) => void;
}

/**
 * Runs a pull's wait, or throws if there is no room for one. The signal ends the wait. With a `Problem` as its reason
 * the caller is still there, and gets what was taken.
 */
export type Admission = (wait: (signal: AbortSignal) => Promise<PullResult>) => Promise<PullResult>;

/** Takes messages from a queue for a caller. */
@Injectable()
export class PullService {
  constructor(
    private readonly pullers: Pullers,
    private readonly leases: Leases,
    private readonly settler: Settler,
    private readonly inspector: QueueInspector,
    private readonly traffic: Traffic,
    private readonly progress: Progress,
    private readonly accounts: Accounts,
    private readonly drain: Drain,
  ) {}

  /** Acks go through even if the wait is refused, so that a worker can finish on a replica that is full or draining. */
  async pull(caller: Caller, queue: string, request: PullRequest, admit: Admission): Promise<PullResult> {
    caller.require('read', 'queue', queue);
    const terms = this.leases.checkedTerms(queue, request);
    const { ack, autoAck } = request;
    const { account } = caller;
    const heldHere = ack?.every((receipt) => this.leases.has(receipt));
    const acking = ack && this.settler.settle(caller, queue, ack, { action: 'ack' });
    try {
      // An ack that is written already can be answered while the next message comes. A forwarded one may take long.
      if (!heldHere) await acking;
      return await admit(async (signal) => {
        const taken = await this.wait(account, queue, request, signal, acking);
        const acked = await acking;
        const deliveries = this.fitting(account, taken, autoAck, signal);
        return { ...this.handOver(account, queue, deliveries, autoAck, terms), acked };
      });
    } catch (error) {
      throw acking ? Problem.from(error).withAcked(await acking) : error;
    }
  }

  private handOver(
    account: Account,
    queue: string,
    deliveries: Delivery[],
    autoAck: boolean,
    terms: LeaseTerms,
  ): PullResult {
    const traffic = this.traffic.queue(queue);
    for (const delivery of deliveries) this.progress.begin(delivery);
    const leases = autoAck ? undefined : this.leases.grant(deliveries, traffic, terms);
    const finish = (reachedClient: boolean): void => {
      if (!reachedClient) return leases ? this.leases.revoke(leases) : giveBack(deliveries);
      traffic.delivered.pull += deliveries.length;
      this.accounts.totalsOf(account.id).delivered += deliveries.length;
      if (leases) return;
      for (const delivery of deliveries) delivery.settle('ack');
      traffic.settled.ack += deliveries.length;
    };
    return { deliveries, leases, finish };
  }

  private async wait(
    account: Account,
    queue: string,
    { max, waitMs, autoAck }: PullRequest,
    signal: AbortSignal,
    acking?: Promise<unknown>,
  ): Promise<Delivery[]> {
    const deadline = performance.now() + waitMs;
    this.drain.refuseIfStarted();
    const overload = this.leases.overload(account, autoAck);
    if (overload) throw overload;
    const { singleActiveConsumer } = await this.inspector.ofQueue(queue);
    // The queue shows in the metrics while its first poll still waits.
    this.traffic.queue(queue);
    // The ack ends a turn, without which the next cannot begin.
    if (singleActiveConsumer) await acking;
    return this.pullers.take(queue, {
      account: account.id,
      max: autoAck ? max : Math.max(1, Math.min(max, this.leases.roomFor(account))),
      deadline,
      signal,
    });
  }

  /** Gives back what there is no longer a client or a lease for. */
  private fitting(account: Account, deliveries: Delivery[], autoAck: boolean, signal: AbortSignal): Delivery[] {
    if (signal.aborted && !(signal.reason instanceof Problem)) giveBack(deliveries.splice(0));
    const room = autoAck ? Infinity : this.leases.roomFor(account);
    if (deliveries.length <= room) return deliveries;
    giveBack(deliveries.splice(room));
    if (deliveries.length === 0) throw this.leases.overload(account, false) as Problem;
    return deliveries;
  }
}
