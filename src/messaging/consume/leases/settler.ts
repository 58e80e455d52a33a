import { Injectable } from '@nestjs/common';
import type { Caller } from '../../../auth/caller.js';
import type { DeliveryChannel, Outcome } from '../../../broker/consuming/delivery.js';
import { Peers } from '../../../broker/replicas/peers.js';
import { within } from '../../../core/lifecycle/waiting.js';
import { Log } from '../../../core/logging/log.js';
import { Problem } from '../../../core/problem/problem.js';
import { type Lease, leaseLost, Leases } from './leases.js';
import { addressOf } from './receipt.js';

const FORWARDED = 'settle';
const MAX_REPLICAS_PER_REQUEST = 64;
// This is longer than heartbeats need to detect a dead connection, so a timeout means that the channel is waiting for a
// stalled queue.
const SYNC_TIMEOUT_MS = 20_000;

/** The action to apply to a set of leases. It must be plain JSON, because it may be forwarded to another replica. */
export interface SettleCommand {
  action: string;
}

export interface SettleResult {
  status: number;
  receipt: string;
}

/**
 * Applies a command to one lease. The returned fields are added to that receipt's result. An asynchronous action must
 * claim the lease before its first `await`.
 */
type Action<Specific extends SettleCommand> = (lease: Lease, command: Specific) => object | undefined | Promise<object>;

interface Forward {
  queue: string;
  receipts: string[];
  order: SettleCommand;
}

function failure(receipt: string, problem: Problem): SettleResult {
  return { ...problem.toJSON(), receipt };
}

function syncTimedOut(): Problem {
  return new Problem(
    'confirm-timeout',
    'The queue is not answering, so the settlement may not have reached it. If it has not, the message is delivered again.',
  );
}

/** Applies each settlement on the replica that holds its lease. */
@Injectable()
export class Settler {
  private readonly actions = new Map<string, Action<never>>();
  private readonly lost = leaseLost();

  constructor(
    private readonly leases: Leases,
    private readonly peers: Peers,
    private readonly log: Log,
  ) {
    this.defineSimple('ack', 'ack');
    this.defineSimple('nack', 'requeue');
    this.defineSimple('reject', 'reject');
    this.define<SettleCommand & { leaseMs: number }>('extend', (lease, { leaseMs }) => {
      leases.extend(lease, leaseMs);
      return { leaseExpiresAt: new Date(lease.expiresAt).toISOString() };
    });
    peers.on<Forward>(FORWARDED, (forward) => this.settleHere(forward));
  }

  define<Specific extends SettleCommand>(name: string, action: Action<Specific>): void {
    this.actions.set(name, action);
  }

  /** Returns one result for each receipt, in the same order. */
  async settle<Specific extends SettleCommand>(
    caller: Caller,
    queue: string,
    receipts: string[],
    order: Specific,
  ): Promise<SettleResult[]> {
    caller.require('read', 'queue', queue);
    const { address: here } = this.peers;
    const ownerOf = (receipt: string): string => (this.leases.has(receipt) ? here : (addressOf(receipt) ?? here));
    if (receipts.every((receipt) => ownerOf(receipt) === here)) return this.settleHere({ queue, receipts, order });
    const indexesByOwner = new Map<string, number[]>();
    receipts.forEach((receipt, index) => {
      const owner = ownerOf(receipt);
      const indexes = indexesByOwner.get(owner) ?? [];
      indexesByOwner.set(owner, indexes);
      indexes.push(index);
    });
    const results: SettleResult[] = [];
    const owners = [...indexesByOwner];
    // Each forged receipt can name a different replica. Forwarding in batches keeps them from using up the publish
    // budget.
    while (owners.length > 0) {
      const asked = owners.splice(0, MAX_REPLICAS_PER_REQUEST).map(async ([owner, indexes]) => {
        const forward = { queue, receipts: indexes.map((index) => receipts[index] ?? ''), order };
        const settled = await (owner === here ? this.settleHere(forward) : this.settleAt(owner, forward, caller));
        indexes.forEach((index, at) => (results[index] = settled[at] as SettleResult));
      });
      await Promise.all(asked);
    }
    return results;
  }

  private defineSimple(name: 'ack' | 'nack' | 'reject', outcome: Outcome): void {
    this.define(name, (lease) => {
      this.leases.remove(lease);
      lease.delivery.settle(outcome);
      lease.traffic.settled[name]++;
      return undefined;
    });
  }

  private async settleAt(owner: string, forward: Forward, { account }: Caller): Promise<SettleResult[]> {
    let problem = this.lost;
    try {
      const results = await this.peers.ask<SettleResult[]>(owner, FORWARDED, forward, account.id);
      if (results) return results;
    } catch (error) {
      problem = Problem.from(error);
    }
    return forward.receipts.map((receipt) => failure(receipt, problem));
  }

  private async settleHere({ queue, receipts, order }: Forward): Promise<SettleResult[]> {
    const action = this.actions.get(order.action) as Action<SettleCommand>;
    const leases: (Lease | undefined)[] = [];
    const running: Promise<unknown>[] = [];
    const results = receipts.map((receipt, index): SettleResult => {
      const lease = this.leases.find(queue, receipt);
      leases[index] = lease;
      if (!lease) return failure(receipt, this.lost);
      const extra = action(lease, order);
      if (!(extra instanceof Promise)) return { status: 200, receipt, ...extra };
      running.push(
        extra.then(
          (late: object) => (results[index] = { status: 200, receipt, ...late }),
          (error: unknown) => (results[index] = failure(receipt, this.explain(error))),
        ),
      );
      return { status: 200, receipt };
    });
    if (running.length > 0) await Promise.all(running);
    // Confirm that the broker has read the settlements, so that an ack written to a dead connection does not return
    // 200.
    const failures = await this.sync(leases);
    if (failures.size === 0) return results;
    return results.map((result, index) => {
      const delivery = leases[index]?.delivery;
      const problem = failures.get(delivery?.channel);
      // An alarm prevents checking the loan of an extended lease, but it also keeps the owner from taking it back.
      if (delivery?.pending && problem?.code === 'broker-blocked') return result;
      return problem ? failure(result.receipt, problem) : result;
    });
  }

  /** Returns a problem for each channel on which the broker did not answer. */
  private async sync(leases: (Lease | undefined)[]): Promise<Map<DeliveryChannel | undefined, Problem>> {
    const waiting = new Set<DeliveryChannel>();
    for (const lease of leases)
      if (lease && (!lease.delivery.pending || lease.delivery.channel.isBorrowed)) waiting.add(lease.delivery.channel);
    const failures = new Map<DeliveryChannel | undefined, Problem>();
    const sync = async (channel: DeliveryChannel): Promise<void> => {
      await channel
        .sync()
        .catch((error: unknown) => failures.set(channel, channel.isBorrowed ? Problem.from(error) : this.lost));
      waiting.delete(channel);
    };
    if (waiting.size > 0) await within(SYNC_TIMEOUT_MS, Promise.all([...waiting].map(sync)));
    for (const channel of waiting) failures.set(channel, syncTimedOut());
    return failures;
  }

  private explain(error: unknown): Problem {
    if (!(error instanceof Problem)) this.log.error('A settlement failed', error);
    return Problem.from(error);
  }
}
