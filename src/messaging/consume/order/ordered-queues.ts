import { Injectable } from '@nestjs/common';
import { LRUCache } from 'lru-cache';
import { type Delivery, giveBack } from '../../../broker/consuming/delivery.js';
import type { QueueInfo } from '../../../broker/queue-inspector.js';
import { Locks } from '../../../broker/replicas/locks.js';
import { Peers } from '../../../broker/replicas/peers.js';
import { Notifier, within } from '../../../core/lifecycle/waiting.js';
import { GATEWAY_ACCOUNT } from '../../../core/limits/accounts.js';
import { HeldBytes } from '../../../core/limits/held-bytes.js';
import { Log } from '../../../core/logging/log.js';
import { Problem, quote } from '../../../core/problem/problem.js';
import { orderByRefusal, QueueControls } from '../../controls/queue-controls.js';
import type { PullOptions } from '../pull/pull.js';
import { Borrowers } from './lending/borrowers.js';
import { answerOrProblem, type MaybeProblem, throwIfProblem } from './lending/protocol.js';
import { OwnedQueues } from './owned-queues.js';
import { Owners } from './owners.js';

const HELD = 'order-held';
// A failed attempt to take a lock leaves an error in the broker's log.
const ELECTION_INTERVAL_MS = 250;
const COUNT_WAIT_MS = 1000;
const REFUSAL_TTL_MS = 10_000;

/**
 * Routes the pulls on a queue with `orderBy` to its owner, which is the one replica that holds its look-ahead. The first
 * replica that has a pull becomes the owner.
 */
@Injectable()
export class OrderedQueues {
  private readonly elections = new Map<string, Promise<void>>();
  /** The queues whose lock the broker has refused to create. */
  private readonly refused = new LRUCache<string, true>({ max: 10_000, ttl: REFUSAL_TTL_MS });
  private readonly ownerChanged = new Notifier();

  constructor(
    private readonly controls: QueueControls,
    private readonly owned: OwnedQueues,
    private readonly owners: Owners,
    private readonly borrowers: Borrowers,
    private readonly peers: Peers,
    private readonly locks: Locks,
    private readonly held: HeldBytes,
    private readonly log: Log,
  ) {
    owners.onChange(() => this.ownerChanged.notify());
    peers.on<{ queue: string; purge: boolean }>(HELD, ({ queue, purge }) =>
      answerOrProblem(async () => ({ count: await this.heldHere(queue, purge) })),
    );
  }

  /**
   * Whether the queue's pulls must go to an owner. A replica that does not know of the `orderBy` uses the owner too, if
   * it has heard of one.
   */
  serves(queue: string, info: QueueInfo): boolean {
    const isOrdered = this.controls.orderOf(queue, info) !== undefined;
    if (!info.singleActiveConsumer || orderByRefusal(queue, info)) return false;
    if (this.owned.get(queue)) return true;
    if (this.peers.lacksInbox || this.refused.has(queue)) return false;
    return isOrdered || this.owners.get(queue) !== undefined;
  }

  /** Returns undefined if the owner has changed. */
  async take(queue: string, options: PullOptions): Promise<Delivery[] | undefined> {
    const owner = this.owned.get(queue);
    if (owner) return this.charge(await owner.pull(options), options.account);
    if (this.owners.get(queue)?.address) return this.charge(await this.borrowers.take(queue, options), options.account);
    await this.elect(queue);
    const isUnowned = !this.hasKnownOwner(queue) && !this.refused.has(queue);
    // The lock of a replica that died stays until the broker notices, and so do its messages.
    return isUnowned && performance.now() >= options.deadline ? [] : undefined;
  }

  /** The number of messages in the queue's look-ahead. It can be a second old. */
  recentlyHeld(queue: string): number {
    return this.owned.get(queue)?.waitingCount ?? this.owners.get(queue)?.held ?? 0;
  }

  /** Throws if the queue has an owner that cannot be reached. */
  async countHeld(queue: string): Promise<number> {
    // A replica that has just started has not heard of the owner yet.
    const mayHaveUnknownOwner = this.controls.of(queue).orderBy !== undefined && !this.hasKnownOwner(queue);
    if (mayHaveUnknownOwner && (await this.locks.isHeldElsewhere('order', queue)) && !(await this.findOwner(queue)))
      throw new Problem(
        'broker-unavailable',
        `The replica that holds messages of ${quote(queue)} did not answer. Try again.`,
      );
    return this.askOwner(queue, false);
  }

  /** Like `countHeld`, but does not search for an owner, and falls back to the recent number. */
  async currentlyHeld(queue: string): Promise<number> {
    const count = this.askOwner(queue, false).catch(this.log.onFailure('A look-ahead could not be counted', { queue }));
    return (await within(COUNT_WAIT_MS, count)) ?? this.recentlyHeld(queue);
  }

  /** Deletes the messages that wait in the queue and in its look-ahead, and returns their number. */
  async purge(queue: string, purgeReady: () => Promise<number>): Promise<number> {
    // This fails before anything is deleted if the owner cannot be reached.
    const heldBefore = await this.countHeld(queue);
    const purged = (await purgeReady()) + (await this.askOwner(queue, true));
    // The look-ahead may have returned its messages in between.
    return heldBefore > 0 ? purged + (await purgeReady()) : purged;
  }

  private async askOwner(queue: string, purge: boolean): Promise<number> {
    const address = this.owned.get(queue) ? undefined : this.owners.get(queue)?.address;
    if (address === undefined) return this.heldHere(queue, purge);
    const answer = await this.peers.ask<MaybeProblem<{ count: number }>>(
      address,
      HELD,
      { queue, purge },
      GATEWAY_ACCOUNT,
    );
    return answer ? throwIfProblem(answer).count : 0;
  }

  private async heldHere(queue: string, purge: boolean): Promise<number> {
    const owner = this.owned.get(queue);
    return (purge ? await owner?.purge() : owner?.waitingCount) ?? 0;
  }

  private charge(deliveries: Delivery[], account: string): Delivery[] {
    const refused = deliveries.findIndex((delivery) => delivery.pending && !delivery.chargeTo(account));
    if (refused >= 0) giveBack(deliveries.splice(refused));
    if (refused === 0) throw this.held.overloaded();
    return deliveries;
  }

  /** Returns once the queue has an owner, or after a short wait for one. */
  private elect(queue: string): Promise<void> {
    const election = this.elections.get(queue) ?? this.runElection(queue).finally(() => this.elections.delete(queue));
    this.elections.set(queue, election);
    return election;
  }

  private async runElection(queue: string): Promise<void> {
    const outcome = await this.owned.acquire(queue);
    if (outcome instanceof Problem) {
      this.log.failure('An ordered queue serves one pull at a time, because its lock was refused', outcome, { queue });
      this.refused.set(queue, true);
    }
    if (outcome === 'busy') await this.findOwner(queue);
  }

  private hasKnownOwner(queue: string): boolean {
    return this.owned.get(queue) !== undefined || this.owners.get(queue)?.address !== undefined;
  }

  /** Asks the owners to announce themselves, and returns whether the queue's owner did so within a short time. */
  private async findOwner(queue: string): Promise<boolean> {
    const problem = await this.owners.ask();
    await this.ownerChanged.until(() => this.hasKnownOwner(queue), ELECTION_INTERVAL_MS);
    if (problem) throw new Problem(problem.code, `Another replica serves this ordered queue. ${problem.message}`);
    return this.hasKnownOwner(queue);
  }
}
