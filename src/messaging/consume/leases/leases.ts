import { Injectable } from '@nestjs/common';
import type { Delivery } from '../../../broker/consuming/delivery.js';
import { Peers } from '../../../broker/replicas/peers.js';
import { Settings } from '../../../core/config/settings.js';
import { Drain } from '../../../core/lifecycle/drain.js';
import { ExpiryWheel } from '../../../core/lifecycle/expiry-wheel.js';
import { type Account, Accounts } from '../../../core/limits/accounts.js';
import { Budget } from '../../../core/limits/budget.js';
import { HeldBytes } from '../../../core/limits/held-bytes.js';
import { Log } from '../../../core/logging/log.js';
import { deadQueueOf } from '../../../core/message/names.js';
import type { LeaseFields } from '../../../core/message/to-delivery.js';
import { Problem } from '../../../core/problem/problem.js';
import { CallerMetrics } from '../../../metrics/caller-metrics.js';
import type { QueueTraffic } from '../../../metrics/traffic.js';
import { newReceipt } from './receipt.js';

const DEFAULT_LEASE_MS = 30_000;

export interface Lease {
  readonly receipt: string;
  readonly delivery: Delivery;
  readonly traffic: QueueTraffic;
  readonly maxAttempts?: number;
  /** The latest time to which the lease can be extended. */
  readonly latestEnd: number;
  expiresAt: number;
}

export interface LeaseTerms {
  leaseMs: number;
  /** If set, a lease that expires counts as a failed attempt. */
  maxAttempts?: number;
}

/** Counts an expired lease as a failed attempt, and settles its delivery. Throws if that fails. */
type ExpiryHandler = (delivery: Delivery, maxAttempts: number) => Promise<unknown>;

export function leaseLost(): Problem {
  return new Problem(
    'lease-lost',
    'The lease has expired, is already settled, is for another queue, or was lost with its replica or connection. ' +
      'If the message was not settled, it will be delivered again.',
  );
}

/** The deliveries that this replica's clients hold. */
@Injectable()
export class Leases {
  private readonly expiryHandlers: ExpiryHandler[] = [];
  private readonly leases = new Map<string, Lease>();
  private readonly wheel = new ExpiryWheel<Lease>((lease) => void this.expire(lease));
  private readonly budget: Budget;
  private expiring = 0;

  constructor(
    private readonly settings: Settings,
    private readonly peers: Peers,
    private readonly held: HeldBytes,
    accounts: Accounts,
    metrics: CallerMetrics,
    drain: Drain,
    private readonly log: Log,
  ) {
    this.budget = new Budget(settings.MAX_LEASES, accounts);
    metrics.addUsageGauge('leases', 'Deliveries that are leased to the caller.', this.budget);
    drain.waitFor('leases', () => this.leases.size + this.expiring);
  }

  /** Registers a handler for expired leases that have `maxAttempts`. */
  onFailedAttempt(handler: ExpiryHandler): void {
    this.expiryHandlers.push(handler);
  }

  /** How many more leases the caller may be granted. */
  roomFor({ id, maxLeases = Infinity }: Account): number {
    return Math.max(0, Math.min(this.budget.roomFor(id), maxLeases - this.budget.usedBy(id)));
  }

  /**
   * Returns an `overloaded` problem if the caller may not receive more messages from this replica. Lease limits do not
   * apply with `autoAck`.
   */
  overload(account: Account, autoAck: boolean): Problem | undefined {
    const { budget } = this;
    if (!this.held.hasRoomFor(account.id)) return this.held.overloaded();
    if (autoAck || this.roomFor(account) > 0) return undefined;
    const limit =
      budget.roomFor(account.id) > 0
        ? `this caller's maxLeases (${account.maxLeases}).`
        : `MAX_LEASES (${budget.limit}).${budget.reserveNote}`;
    return new Problem('overloaded', `Leases have reached ${limit} Settle some, then try again.`);
  }

  checkedDuration(leaseMs: number | undefined): number {
    const { MAX_LEASE_MS } = this.settings;
    if (leaseMs === undefined) return Math.min(DEFAULT_LEASE_MS, MAX_LEASE_MS);
    if (leaseMs > MAX_LEASE_MS) throw Problem.invalid('leaseMs', `must be at most MAX_LEASE_MS (${MAX_LEASE_MS})`);
    return leaseMs;
  }

  checkedTerms(queue: string, { leaseMs, maxAttempts }: Partial<LeaseTerms>): LeaseTerms {
    // Check now that the dead queue's name is valid, instead of failing after the last attempt.
    if (maxAttempts !== undefined) deadQueueOf(queue);
    return { leaseMs: this.checkedDuration(leaseMs), maxAttempts };
  }

  /**
   * Grants leases for deliveries that come from one channel and are already charged to their caller. No lease is longer
   * than the broker's known consumer timeout allows.
   */
  grant(deliveries: Delivery[], traffic: QueueTraffic, { leaseMs, maxAttempts }: LeaseTerms): LeaseFields[] {
    const now = Date.now();
    const latestEnd = now + Math.min(this.settings.MAX_LEASE_MS, deliveries[0]?.channel.longestHoldMs ?? Infinity);
    const expiresAt = Math.min(now + leaseMs, latestEnd);
    const leaseExpiresAt = new Date(expiresAt).toISOString();
    return deliveries.map((delivery) => {
      const lease = { receipt: newReceipt(this.peers.address), delivery, traffic, maxAttempts, latestEnd, expiresAt };
      delivery.detach();
      delivery.onEnd(() => this.remove(lease));
      this.restore(lease);
      return { receipt: lease.receipt, leaseExpiresAt };
    });
  }

  /** Ends leases that never reached their client, and requeues their messages. */
  revoke(granted: LeaseFields[]): void {
    for (const { receipt } of granted) {
      const lease = this.leases.get(receipt);
      if (lease && this.remove(lease)) lease.delivery.settle('give-back');
    }
  }

  has(receipt: string): boolean {
    return this.leases.has(receipt);
  }

  find(queue: string, receipt: string): Lease | undefined {
    const lease = this.leases.get(receipt);
    return lease?.delivery.channel.queue === queue ? lease : undefined;
  }

  /** After this, the lease cannot expire or be found. The code that removed it must settle its delivery. */
  remove(lease: Lease): boolean {
    if (!this.leases.delete(lease.receipt)) return false;
    this.wheel.delete(lease);
    lease.traffic.leases--;
    this.budget.add(lease.delivery.account, -1);
    return true;
  }

  extend(lease: Lease, leaseMs: number): void {
    this.wheel.delete(lease);
    lease.expiresAt = Math.min(Date.now() + leaseMs, lease.latestEnd);
    this.wheel.add(lease);
  }

  /**
   * Removes the lease while `work` runs, so that nothing else can settle it. If `work` throws, the lease is restored
   * unchanged.
   */
  async whileHolding<T>(lease: Lease, work: () => Promise<T>): Promise<T> {
    this.remove(lease);
    try {
      return await work();
    } catch (error) {
      this.restore(lease);
      throw error;
    }
  }

  private async expire(lease: Lease): Promise<void> {
    const { delivery, traffic, maxAttempts } = lease;
    this.remove(lease);
    traffic.settled.expired++;
    if (maxAttempts !== undefined) {
      this.expiring++;
      const onFailure = this.log.onFailure(
        'An expired lease could not be retried or dead-lettered, so its message is requeued',
        { queue: delivery.channel.queue },
      );
      for (const handler of this.expiryHandlers)
        if (delivery.pending) await handler(delivery, maxAttempts).catch(onFailure);
      this.expiring--;
    }
    // If no copy was made, the message is requeued and the attempt is not counted.
    delivery.settle('requeue');
  }

  private restore(lease: Lease): void {
    if (!lease.delivery.pending) return;
    this.leases.set(lease.receipt, lease);
    this.wheel.add(lease);
    lease.traffic.leases++;
    this.budget.add(lease.delivery.account, 1);
  }
}
