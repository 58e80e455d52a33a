import { Injectable } from '@nestjs/common';
import { Caller } from '../../auth/caller.js';
import { CLIENT_BYTES } from '../../broker/consuming/message-sizes.js';
import { originOf } from '../../broker/dialect/deaths.js';
import { Publisher } from '../../broker/publishing/publisher.js';
import { QueueScans } from '../../broker/scanning/queue-scans.js';
import { Drain, shuttingDown } from '../../core/lifecycle/drain.js';
import type { Incoming } from '../../core/message/amqp-message.js';
import { standIn } from '../../core/message/copy.js';
import { queueNotFound } from '../../core/message/names.js';
import { Problem, quote } from '../../core/problem/problem.js';
import { HeadPass } from './head-pass.js';
import { type Copying, QUORUM_WINDOW, type Sieve, Sift, type Sifted, sizeOf } from './scan-pass.js';
import { ScanTerms, type Terms } from './scan-terms.js';

const MOST_COPIED_FOR_A_PEEK = 10_000;
const MOST_FRUITLESS_PASSES = 3;

/**
 * Looks into queues, and takes chosen messages out. AMQP can only take from the head, so the others are held and then
 * put back. Where that could drop them or lose their order, each is replaced by a copy instead, once round the queue.
 */
@Injectable()
export class Browser {
  constructor(
    private readonly terms: ScanTerms,
    private readonly scans: QueueScans,
    private readonly head: HeadPass,
    private readonly publisher: Publisher,
    private readonly drain: Drain,
  ) {}

  /** Returns the first messages, as many as fit in one response. */
  async peek(caller: Caller, queue: string, max: number): Promise<Incoming[]> {
    caller.require('read', 'queue', queue);
    return this.peekUnchecked(queue, max);
  }

  /** As `peek`, for one of the gateway's own queues. The service that calls it checks the caller. */
  async peekUnchecked(queue: string, max: number): Promise<Incoming[]> {
    const { info, danger, onlyUnseen } = await this.terms.of(queue);
    const refusal = (): Problem => new Problem('wrong-queue-type', `${quote(queue)} cannot be peeked at. ${danger}`);
    if (danger && !onlyUnseen) throw refusal();
    const seen: Incoming[] = [];
    let bytes = 0;
    const sieve: Sieve = {
      max: 1,
      picks: (message) => {
        bytes += sizeOf(message);
        if (seen.length === 0 || bytes <= CLIENT_BYTES) seen.push(message);
        if (seen.length === max || bytes > CLIENT_BYTES) sieve.max = 0;
        return false;
      },
      handle: () => Promise.resolve(false),
    };
    const { failure } = await this.scans.run(queue, info, async (scan) => {
      const ready = await scan.countReady();
      if (danger && ready > MOST_COPIED_FOR_A_PEEK) throw refusal();
      const sift = new Sift(scan, sieve, this.drain.signal, danger ? this.copyingIn(queue, false) : undefined);
      return info.type === 'quorum' ? sift.run(ready, !danger) : sift.run(Math.min(ready, max), false);
    });
    if (failure) throw Problem.from(failure);
    this.drain.refuseIfStarted();
    return seen;
  }

  /**
   * Returns how many were removed. The service that calls it checks the caller, since each needs other scopes.
   * @param verb for a failure, which must say how far it got
   */
  async remove({ account }: Caller, queue: string, sieve: Sieve, verb: string): Promise<number> {
    const terms = sieve.picks && (await this.terms.of(queue));
    let removed = 0;
    let failure: unknown;
    for (let fruitless = 0; failure === undefined && !this.drain.started;) {
      const rest = { ...sieve, max: sieve.max - removed };
      const pass = await (terms ? this.siftOnce(queue, terms, rest) : this.head.run(account.id, queue, rest));
      removed += pass.removed;
      failure = pass.failure;
      if (failure === undefined && (removed === sieve.max || (!pass.missedSome && !this.drain.started))) return removed;
      if (pass.removed === 0 && ++fruitless === MOST_FRUITLESS_PASSES)
        failure ??= new Problem('too-large', 'Large messages that stay are in the way. Choose by messageIds.');
    }
    const { code, message, cause } = Problem.from(failure ?? shuttingDown());
    throw new Problem(code, `${removed} were ${verb}, and the rest are still in ${quote(queue)}. ${message}`, {
      cause,
    });
  }

  /** Reads a quorum queue and leaves it as it was, which an `expires` policy counts as use. */
  async touch(queue: string): Promise<void> {
    const { info, danger } = await this.terms.of(queue);
    await this.scans.run(queue, info, async (scan) => {
      // With a danger no other look puts messages back, so there are none for the head to fall behind.
      const count = danger ? 1 : Math.min(await scan.countReady(), QUORUM_WINDOW);
      await scan.take(Math.max(count, 1), () => undefined);
    });
  }

  private siftOnce(queue: string, { info, danger, onlyUnseen }: Terms, sieve: Sieve): Promise<Sifted> {
    return this.scans.run(queue, info, async (scan) => {
      const ready = await scan.countReady();
      const copies = info.type === 'quorum' && (danger !== undefined || ready > QUORUM_WINDOW);
      const copying = copies ? this.copyingIn(queue, danger !== undefined && !onlyUnseen) : undefined;
      return new Sift(scan, sieve, this.drain.signal, copying).run(ready, info.type === 'quorum' && !copies);
    });
  }

  private copyingIn(queue: string, careful: boolean): Copying {
    const requeue = async (message: Incoming): Promise<void> => {
      const copy = standIn(queue, { ...message, fields: originOf(message) }, false);
      const verdict = await this.publisher.publish(copy);
      if (verdict !== 'routed') throw verdict === 'unroutable' ? queueNotFound(queue) : verdict;
    };
    return { requeue, careful };
  }
}
