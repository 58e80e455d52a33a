import { Injectable } from '@nestjs/common';
import type { Delivery } from '../../../../broker/consuming/delivery.js';
import { hasCode } from '../../../../broker/dialect/broker-errors.js';
import { Peers } from '../../../../broker/replicas/peers.js';
import { Background } from '../../../../core/lifecycle/background.js';
import { Drain } from '../../../../core/lifecycle/drain.js';
import { nextLoopIteration } from '../../../../core/lifecycle/waiting.js';
import { GATEWAY_ACCOUNT } from '../../../../core/limits/accounts.js';
import { HeldBytes } from '../../../../core/limits/held-bytes.js';
import { Log } from '../../../../core/logging/log.js';
import { PullWaitList, type Waiter } from '../../pull/pull-wait-list.js';
import type { PullOptions } from '../../pull/pull.js';
import { Owners } from '../owners.js';
import { Debts } from './debts.js';
import { AUDIT, BORROW, type BorrowRequest, decodeLoans, type Holdings, throwIfProblem } from './protocol.js';

const MAX_WANTS = 128;
const LONGEST_REQUEST_MS = 1000;
const CHECK_INTERVAL_MS = 500;

/**
 * Forwards this replica's pulls to the owners of their queues. Each queue has one request in flight, for all its waiting
 * pulls. More workers therefore make the requests larger, and not more frequent.
 */
@Injectable()
export class Borrowers {
  private readonly waitLists = new Map<string, PullWaitList>();
  private readonly debts: Debts;
  private readonly awaited = new Set<number>();
  private requests = 0;

  constructor(
    private readonly peers: Peers,
    private readonly owners: Owners,
    held: HeldBytes,
    log: Log,
    drain: Drain,
    background: Background,
  ) {
    this.debts = new Debts(peers, held.deliveries, log);
    peers.on(AUDIT, (): Holdings => ({ ids: this.debts.ids, awaited: [...this.awaited] }));
    background.every(CHECK_INTERVAL_MS, 'check the borrowed messages', () => this.debts.checkAll());
    drain.waitFor('borrowed messages', () => this.debts.size + this.awaited.size);
  }

  async take(queue: string, options: PullOptions): Promise<Delivery[]> {
    // A move can take messages while the other pulls find none, so it does not wait with them.
    if (options.isMove) return (await this.borrow(queue, [{ options }], 0)).flat();
    const known = this.waitLists.get(queue);
    const waitList = known ?? new PullWaitList(queue);
    if (!known) void this.serve(queue, waitList);
    return waitList.wait(options, () => undefined);
  }

  private async serve(queue: string, waitList: PullWaitList): Promise<void> {
    this.waitLists.set(queue, waitList);
    let isEmpty = false;
    for (await nextLoopIteration(); waitList.size > 0; await nextLoopIteration()) {
      const waiters = waitList.unserved().slice(0, MAX_WANTS);
      if (waiters.length === 0) continue;
      const timeLeft = waiters.map(({ options }) => options.deadline - performance.now());
      // A request waits only if the last one has shown that nothing is available. Pulls that arrive meanwhile can then
      // return empty without asking.
      const waitMs: number = isEmpty ? Math.max(0, Math.min(LONGEST_REQUEST_MS, ...timeLeft)) : 0;
      const shares: Promise<Delivery[][]> = this.borrow(queue, waiters, waitMs);
      waiters.forEach((waiter, index) => {
        const mayEnd = (timeLeft[index] as number) <= 0;
        waiter.serve(shares.then(({ [index]: taken = [] }) => (taken.length > 0 || mayEnd ? taken : undefined)));
      });
      const answered = shares.catch(() => undefined);
      if (waitMs > 0) await waitList.whileEmpty(() => answered);
      isEmpty = (await answered)?.some((taken) => taken.length === 0) ?? false;
    }
    this.waitLists.delete(queue);
  }

  /** Returns the deliveries for each pull. */
  private async borrow(queue: string, waiters: Pick<Waiter, 'options'>[], waitMs: number): Promise<Delivery[][]> {
    const { peers, owners } = this;
    const now = performance.now();
    const wants = waiters.map(({ options: { max, maxBytes, isMove, isKeyed, since = now, deadline } }) => {
      return { max, maxBytes, isMove, isKeyed, waitedMs: Math.round(now - since), isLastTry: deadline <= now };
    });
    const request: BorrowRequest = { queue, from: peers.address, number: ++this.requests, waitMs, wants };
    const shares = waiters.map((): Delivery[] => []);
    const address = owners.get(queue)?.address;
    if (address === undefined) {
      owners.notify(queue);
      return shares;
    }
    this.awaited.add(request.number);
    try {
      const answer = await peers.ask<Buffer | object>(address, BORROW, request, GATEWAY_ACCOUNT);
      if (Buffer.isBuffer(answer))
        for (const [want, delivery] of this.debts.add(queue, address, decodeLoans(answer)))
          shares[want]?.push(delivery);
      else if (!answer || throwIfProblem(answer)) owners.forget(queue, address);
    } catch (error) {
      if (!hasCode(error, 'broker-blocked')) throw error;
      // The owner cannot announce a release during an alarm, so the pulls must try the lock themselves.
      owners.forget(queue, address);
    } finally {
      this.awaited.delete(request.number);
    }
    return shares;
  }
}
