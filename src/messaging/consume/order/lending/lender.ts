import { Injectable } from '@nestjs/common';
import { randomUUID } from 'node:crypto';
import type { Delivery, DeliveryChannel } from '../../../../broker/consuming/delivery.js';
import { Peers } from '../../../../broker/replicas/peers.js';
import { Background } from '../../../../core/lifecycle/background.js';
import { nextLoopIteration } from '../../../../core/lifecycle/waiting.js';
import { GATEWAY_ACCOUNT } from '../../../../core/limits/accounts.js';
import { Log } from '../../../../core/logging/log.js';
import { Watchers } from '../../supply/watchers.js';
import { OwnedQueues } from '../owned-queues.js';
import { Owners } from '../owners.js';
import {
  answerOrProblem,
  AUDIT,
  BORROW,
  type BorrowRequest,
  encodeLoans,
  type Holdings,
  type Loan,
  SETTLE,
  type Settlement,
} from './protocol.js';

const AUDIT_INTERVAL_MS = 250;
const AUDIT_AFTER_MS = 250;

interface Lent {
  delivery: Delivery;
  borrower: string;
  /** The number of the borrower's request. */
  request: number;
}

/**
 * Lends the messages of this replica's look-aheads to other replicas. The borrower holds the lease, so a loan has no
 * time limit. It ends when the borrower settles it, no longer has it, or is gone.
 */
@Injectable()
export class Lender {
  private readonly loans = new Map<string, Lent>();
  private readonly watchers = new Watchers();
  private readonly auditing = new Set<string>();
  private readonly idPrefix = randomUUID().slice(0, 8);
  private lent = 0;

  constructor(
    private readonly owned: OwnedQueues,
    private readonly peers: Peers,
    private readonly log: Log,
    private readonly background: Background,
    owners: Owners,
  ) {
    peers.on<BorrowRequest>(BORROW, (request) => answerOrProblem(() => this.lend(request)));
    peers.on<Settlement[]>(SETTLE, (settlements) => this.settle(settlements));
    owners.onChange((queue) => this.watchers.interrupt(queue));
    background.every(AUDIT_INTERVAL_MS, 'check the lent messages', () => this.auditAll());
  }

  /** Returns an object if this replica is not the owner. */
  private async lend({ queue, from, number, waitMs, wants }: BorrowRequest): Promise<Buffer | object> {
    const owner = this.owned.get(queue);
    if (!owner) return {};
    const now = performance.now();
    const signal = this.watchers.watch(queue, this.background.signal);
    const loans: Loan[] = [];
    const deliveries: Delivery[] = [];
    const results = await Promise.allSettled(
      wants.map(async ({ waitedMs, isLastTry, ...size }, want) => {
        const options = { ...size, account: GATEWAY_ACCOUNT, since: now - waitedMs, deadline: now + waitMs, signal };
        for (const delivery of await owner.pull(options, isLastTry)) {
          loans.push({
            id: this.record({ delivery, borrower: from, request: number }),
            want,
            message: delivery.message,
          });
          deliveries.push(delivery);
        }
        // The other pulls that are served in the same round still join this answer.
        if (loans.length > 0 && waitMs > 0) void nextLoopIteration().then(signal.abort);
      }),
    );
    signal.end();
    if (loans.length === 0 && !this.owned.get(queue)) return {};
    for (const result of results) if (result.status === 'rejected' && loans.length === 0) throw result.reason;
    const answer = encodeLoans({ loans, longestHoldMs: deliveries[0]?.channel.longestHoldMs ?? null });
    // The look-ahead's own budget already counts these messages.
    for (const delivery of deliveries) delivery.discard();
    return answer;
  }

  private record(loan: Lent): string {
    const id = this.idPrefix + (++this.lent).toString(36);
    if (loan.delivery.pending) this.loans.set(id, loan);
    loan.delivery.onEnd(() => this.loans.delete(id));
    return id;
  }

  /** Returns the ids of the loans that are no longer valid. */
  private async settle(settlements: Settlement[]): Promise<string[]> {
    const channels = settlements.map(({ id, outcome, retry }) => {
      const delivery = this.loans.get(id)?.delivery;
      if (retry) delivery?.retryInPlace(retry);
      else if (outcome) delivery?.settle(outcome);
      return delivery?.channel;
    });
    const failed = new Set<DeliveryChannel | undefined>([undefined]);
    await Promise.all([...new Set(channels)].map(async (channel) => channel?.sync().catch(() => failed.add(channel))));
    return settlements.filter((_, index) => failed.has(channels[index])).map(({ id }) => id);
  }

  private auditAll(): void {
    const lentBefore = performance.now() - AUDIT_AFTER_MS;
    const audits = new Map<string, [string, Lent][]>();
    for (const [id, loan] of this.loans) {
      if (loan.delivery.receivedAt > lentBefore || this.auditing.has(loan.borrower)) continue;
      if (!audits.get(loan.borrower)?.push([id, loan])) audits.set(loan.borrower, [[id, loan]]);
    }
    for (const [borrower, loans] of audits) {
      this.auditing.add(borrower);
      void this.audit(borrower, loans)
        .catch(this.log.onFailure('A replica that has borrowed messages cannot be reached'))
        .finally(() => this.auditing.delete(borrower));
    }
  }

  /** Takes back the loans of a replica that is gone, and those whose answer was lost on the way. */
  private async audit(borrower: string, loans: [string, Lent][]): Promise<void> {
    const holdings = await this.peers.ask<Holdings>(borrower, AUDIT, null, GATEWAY_ACCOUNT);
    const [ids, awaited] = [new Set(holdings?.ids), new Set(holdings?.awaited)];
    for (const [id, { delivery, request }] of loans)
      if (!ids.has(id) && !awaited.has(request)) delivery.settle('requeue');
  }
}
