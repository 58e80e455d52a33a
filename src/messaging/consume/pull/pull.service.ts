import { Injectable } from '@nestjs/common';
import type { Caller } from '../../../auth/caller.js';
import { type Delivery, giveBack } from '../../../broker/consuming/delivery.js';
import { Drain } from '../../../core/lifecycle/drain.js';
import { type Account, Accounts } from '../../../core/limits/accounts.js';
import type { LeaseFields } from '../../../core/message/to-delivery.js';
import { Problem } from '../../../core/problem/problem.js';
import { Traffic } from '../../../metrics/traffic.js';
import type { PullRequest } from '../consume.dto.js';
import { Leases, type LeaseTerms } from '../leases/leases.js';
import { Settler, type SettleResult } from '../leases/settler.js';
import { Progress } from '../progress.js';
import { Supply } from '../supply/supply.js';

export interface PullResult {
  deliveries: Delivery[];
  /** One lease for each delivery. Undefined if the pull has `autoAck`. */
  leases?: LeaseFields[];
  /** One result for each receipt, if the pull has `ack`. */
  acked?: SettleResult[];
  /**
   * Must be called once. If the response did not reach the client, the messages are requeued. If it did and the pull
   * has `autoAck`, they are acked.
   */
  finish: (reachedClient: boolean) => void;
}

/**
 * Runs a pull's wait, or throws if there is no capacity for another waiting request. The signal ends the wait. If its
 * reason is a `Problem`, the client is still connected and receives the messages that were already fetched.
 */
export type Admission = (wait: (signal: AbortSignal) => Promise<PullResult>) => Promise<PullResult>;

/** Pulls messages from a queue for a caller. */
@Injectable()
export class PullService {
  constructor(
    private readonly supply: Supply,
    private readonly leases: Leases,
    private readonly settler: Settler,
    private readonly traffic: Traffic,
    private readonly progress: Progress,
    private readonly accounts: Accounts,
    private readonly drain: Drain,
  ) {}

  /**
   * The acks in the request are applied even if the pull is refused, so that a worker can finish its jobs on a replica
   * that is full or draining.
   */
  async pull(caller: Caller, queue: string, request: PullRequest, admit: Admission): Promise<PullResult> {
    caller.require('read', 'queue', queue);
    const terms = this.leases.checkedTerms(queue, request);
    const { ack, autoAck } = request;
    const { account } = caller;
    const heldHere = ack?.every((receipt) => this.leases.has(receipt));
    const acking = ack && this.settler.settle(caller, queue, ack, { action: 'ack' });
    try {
      // A local ack is already written, so its round trip can overlap with the fetch. A forwarded ack can be slow, so
      // it must finish first.
      if (!heldHere) await acking;
      return await admit(async (signal) => {
        const taken = await this.wait(account, queue, request, signal, acking);
        const acked = await acking;
        const deliveries = this.requeueExcess(account, taken, autoAck, signal);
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
    const info = await this.supply.inspect(queue);
    // This makes the queue appear in the metrics while its first pull is still waiting.
    this.traffic.queue(queue);
    // The previous pull stays the active consumer until its messages are acked, and this pull cannot start before that.
    // With `orderBy`, a pull that can wait has other keys to take meanwhile.
    if (info.singleActiveConsumer && (waitMs === 0 || !this.supply.isKeyed(queue, info))) await acking;
    return this.supply.take(
      queue,
      {
        account: account.id,
        max: autoAck ? max : Math.max(1, Math.min(max, this.leases.roomFor(account))),
        deadline,
        signal,
      },
      info,
    );
  }

  /**
   * Requeues all deliveries if the client has disconnected, and otherwise those that exceed the caller's lease limit.
   */
  private requeueExcess(account: Account, deliveries: Delivery[], autoAck: boolean, signal: AbortSignal): Delivery[] {
    if (signal.aborted && !(signal.reason instanceof Problem)) giveBack(deliveries.splice(0));
    const capacity = autoAck ? Infinity : this.leases.roomFor(account);
    if (deliveries.length <= capacity) return deliveries;
    giveBack(deliveries.splice(capacity));
    if (deliveries.length === 0) throw this.leases.overload(account, false) as Problem;
    return deliveries;
  }
}
