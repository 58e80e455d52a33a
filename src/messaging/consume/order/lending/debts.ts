import { Delivery, type DeliveryChannel, type Outcome } from '../../../../broker/consuming/delivery.js';
import type { Peers } from '../../../../broker/replicas/peers.js';
import { nextLoopIteration } from '../../../../core/lifecycle/waiting.js';
import { GATEWAY_ACCOUNT } from '../../../../core/limits/accounts.js';
import type { Budget } from '../../../../core/limits/budget.js';
import type { Log } from '../../../../core/logging/log.js';
import { Problem } from '../../../../core/problem/problem.js';
import { leaseLost } from '../../leases/leases.js';
import { type Loans, SETTLE, type Settlement } from './protocol.js';

const CHECK_AFTER_MS = 500;

/** The loans of one answer. They come from one look-ahead, so they can only be lost together. */
class LoanChannel implements DeliveryChannel {
  readonly keepsOrderIn = 'look-ahead';
  readonly isBorrowed = true;
  /** A loan stays here until the owner has confirmed its settlement. */
  readonly loans = new Map<Delivery, Settlement>();
  /** The reports to the owner that are in progress. */
  readonly reports = new Set<Promise<void>>();
  reportedAt = performance.now();
  isLost = false;

  constructor(
    readonly queue: string,
    readonly owner: string,
    readonly budget: Budget,
    readonly longestHoldMs: number,
    private readonly sendReport: (channel: LoanChannel) => void,
  ) {}

  settle(delivery: Delivery, outcome: Outcome): void {
    Object.assign(this.loans.get(delivery) ?? {}, { outcome, retry: delivery.retry });
    this.sendReport(this);
  }

  countBytes(change: number, account: string): void {
    this.budget.add(account, change);
  }

  async sync(): Promise<void> {
    if (this.reports.size === 0 && this.loans.size > 0) this.sendReport(this);
    await Promise.all(this.reports);
    if (this.isLost) throw leaseLost();
  }

  lose(): void {
    this.isLost = true;
    for (const delivery of this.loans.keys()) delivery.lose();
    this.loans.clear();
  }
}

/** The messages that this replica has borrowed. It reports their settlements to the owners, until those confirm. */
export class Debts {
  private readonly channels = new Set<LoanChannel>();
  /** The reports that will be sent at the end of this event-loop iteration, by owner and queue. */
  private readonly reports = new Map<string, { channels: Set<LoanChannel>; sent: Promise<void> }>();
  private readonly inFlight = new WeakSet<Settlement>();
  /** Settlements whose report failed, but that the owner may have received. */
  private readonly uncertain = new WeakSet<Settlement>();

  constructor(
    private readonly peers: Peers,
    private readonly budget: Budget,
    private readonly log: Log,
  ) {}

  get size(): number {
    return this.channels.size;
  }

  get ids(): string[] {
    return [...this.channels].flatMap(({ loans }) => [...loans.values()].map(({ id }) => id));
  }

  /** Returns each loan's delivery, with the index of the pull that it is for. */
  add(queue: string, owner: string, { loans, longestHoldMs }: Loans): [number, Delivery][] {
    const channel = new LoanChannel(queue, owner, this.budget, longestHoldMs ?? Infinity, (each) => this.report(each));
    if (loans.length > 0) this.channels.add(channel);
    return loans.map(({ id, want, message }) => {
      const delivery = new Delivery(channel, message);
      channel.loans.set(delivery, { id });
      return [want, delivery];
    });
  }

  /** Repeats the reports that failed, and finds the loans that their owners have lost. */
  checkAll(): void {
    const before = performance.now() - CHECK_AFTER_MS;
    for (const channel of this.channels)
      if (channel.reports.size === 0 && channel.reportedAt < before) this.report(channel);
  }

  private report(channel: LoanChannel): void {
    const key = `${channel.owner} ${channel.queue}`;
    const report = this.reports.get(key) ?? this.newReport(key, channel.owner);
    report.channels.add(channel);
    channel.reports.add(report.sent);
  }

  private newReport(key: string, owner: string): { channels: Set<LoanChannel>; sent: Promise<void> } {
    const channels = new Set<LoanChannel>();
    const sent = nextLoopIteration().then(async () => {
      this.reports.delete(key);
      try {
        await this.send(owner, [...channels]);
      } finally {
        for (const channel of channels) {
          channel.reportedAt = performance.now();
          channel.reports.delete(sent);
          if (channel.loans.size === 0) this.channels.delete(channel);
        }
      }
    });
    sent.catch(this.log.onFailure('The owner of an ordered queue cannot be reached, so settlements are waiting'));
    const report = { channels, sent };
    this.reports.set(key, report);
    return report;
  }

  private async send(owner: string, channels: LoanChannel[]): Promise<void> {
    // The owner would answer that it does not know a loan whose settlement it has already received.
    const entries = channels.flatMap((channel) =>
      [...channel.loans]
        .filter(([, settlement]) => !this.inFlight.has(settlement))
        .map(([delivery, settlement]) => ({ channel, delivery, settlement, sent: { ...settlement } })),
    );
    const settled = entries.filter(({ sent }) => sent.outcome);
    for (const { settlement } of settled) this.inFlight.add(settlement);
    try {
      const request = entries.map(({ sent }) => sent);
      const invalid = await this.peers.ask<string[]>(owner, SETTLE, request, GATEWAY_ACCOUNT);
      const isInvalid = new Set(invalid ?? request.map(({ id }) => id));
      for (const { channel, delivery, settlement, sent } of entries) {
        if (isInvalid.has(sent.id) && !this.uncertain.has(settlement)) channel.lose();
        else if (sent.outcome) channel.loans.delete(delivery);
      }
    } catch (error) {
      for (const { settlement } of settled) this.uncertain.add(settlement);
      const { code, message } = Problem.from(error);
      throw new Problem(code, `The settlement is waiting to be sent to the replica that serves this queue. ${message}`);
    } finally {
      for (const { settlement } of settled) this.inFlight.delete(settlement);
    }
  }
}
