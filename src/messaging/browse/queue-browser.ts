import { Injectable } from '@nestjs/common';
import { randomUUID } from 'node:crypto';
import type { Caller } from '../../auth/caller.js';
import { CLIENT_BYTES } from '../../broker/consuming/message-sizes.js';
import { originOf } from '../../broker/dialect/deaths.js';
import { failedDeliveries } from '../../broker/dialect/delivery-counts.js';
import { Publisher } from '../../broker/publishing/publisher.js';
import { QueueScans } from '../../broker/scanning/queue-scans.js';
import { Drain, shuttingDown } from '../../core/lifecycle/drain.js';
import { COPY_HEADERS, type Incoming } from '../../core/message/amqp-message.js';
import { replacementOf } from '../../core/message/copy.js';
import { queueNotFound } from '../../core/message/names.js';
import { Problem, quote } from '../../core/problem/problem.js';
import { HeadPass } from './head-pass.js';
import { RequeueSafety, type RequeueVerdict } from './requeue-safety.js';
import { type Copying, type MessageSelector, type PassResult, QUORUM_WINDOW, ScanPass, sizeOf } from './scan-pass.js';

const MAX_COPIES_PER_PEEK = 10_000;
const MAX_EMPTY_PASSES = 3;

/**
 * Peeks at queues, and removes selected messages from them. AMQP can only read from the head of a queue, so the other
 * messages are held and then requeued. If requeuing could drop or reorder them, each message in the queue is instead
 * replaced by a copy at the back.
 */
@Injectable()
export class QueueBrowser {
  constructor(
    private readonly safety: RequeueSafety,
    private readonly scans: QueueScans,
    private readonly head: HeadPass,
    private readonly publisher: Publisher,
    private readonly drain: Drain,
  ) {}

  /** Returns the first messages of the queue, up to as many as fit in one response. */
  async peek(caller: Caller, queue: string, max: number): Promise<Incoming[]> {
    caller.require('read', 'queue', queue);
    return this.peekUnchecked(queue, max);
  }

  /** Like `peek`, for one of the gateway's own queues. The calling service must check the caller's scopes. */
  async peekUnchecked(queue: string, max: number): Promise<Incoming[]> {
    const safety = await this.safety.of(queue);
    const { info, unsafeRequeue, onlyPolicyUnknown } = safety;
    const refusal = (): Problem =>
      new Problem('wrong-queue-type', `${quote(queue)} cannot be peeked at. ${unsafeRequeue}`);
    if (unsafeRequeue && !onlyPolicyUnknown) throw refusal();
    const seen: Incoming[] = [];
    let bytes = 0;
    const selector: MessageSelector = {
      max: 1,
      matches: (message) => {
        bytes += sizeOf(message);
        if (seen.length === 0 || bytes <= CLIENT_BYTES) seen.push(message);
        if (seen.length === max || bytes > CLIENT_BYTES) selector.max = 0;
        return false;
      },
      handle: () => Promise.resolve(false),
    };
    const { failure } = await this.scans.run(queue, info, async (scan) => {
      const ready = await scan.countReady();
      if (unsafeRequeue && ready > MAX_COPIES_PER_PEEK) throw refusal();
      const pass = new ScanPass(
        scan,
        selector,
        this.drain.signal,
        unsafeRequeue ? this.copyingIn(queue, safety) : undefined,
      );
      return info.type === 'quorum' ? pass.run(ready, !unsafeRequeue) : pass.run(Math.min(ready, max), false);
    });
    if (failure) throw Problem.from(failure);
    this.drain.refuseIfStarted();
    return seen;
  }

  /**
   * Returns how many messages were removed. The calling service must check the caller, because each service needs
   * different scopes.
   * @param verb describes the removal in an error, which reports how many messages were already removed
   */
  async remove({ account }: Caller, queue: string, selector: MessageSelector, verb: string): Promise<number> {
    const safety = selector.matches === 'all' ? undefined : await this.safety.of(queue);
    let removed = 0;
    let failure: unknown;
    for (let emptyPasses = 0; failure === undefined && !this.drain.started;) {
      const rest = { ...selector, max: selector.max - removed };
      const pass = await (safety ? this.runScanPass(queue, safety, rest) : this.head.run(account.id, queue, rest));
      removed += pass.removed;
      failure = pass.failure;
      if (failure === undefined && (removed === selector.max || (!pass.skippedMatches && !this.drain.started)))
        return removed;
      if (pass.removed === 0 && ++emptyPasses === MAX_EMPTY_PASSES)
        failure ??= new Problem(
          'too-large',
          'Large messages that stay in the queue block the scan. Select by messageIds.',
        );
    }
    const { code, message, cause } = Problem.from(failure ?? shuttingDown());
    throw new Problem(code, `${removed} were ${verb}, and the rest are still in ${quote(queue)}. ${message}`, {
      cause,
    });
  }

  /** Reads a quorum queue without changing its contents. An `expires` policy counts this as use. */
  async touch(queue: string): Promise<void> {
    const { info, unsafeRequeue } = await this.safety.of(queue);
    await this.scans.run(queue, info, async (scan) => {
      // If requeuing is unsafe, no other scan requeues messages. The head then cannot end up behind messages that were
      // requeued earlier, so reading one message is enough.
      const count = unsafeRequeue ? 1 : Math.min(await scan.countReady(), QUORUM_WINDOW);
      await scan.take(Math.max(count, 1), () => undefined);
    });
  }

  private async runScanPass(queue: string, safety: RequeueVerdict, selector: MessageSelector): Promise<PassResult> {
    const { info, unsafeRequeue, requeuesAllowed = 0 } = safety;
    const isQuorum = info.type === 'quorum';
    const { checkHead } = selector;
    if (checkHead && isQuorum && !unsafeRequeue && (await this.scans.countReady(queue)) > QUORUM_WINDOW)
      (await this.peekUnchecked(queue, 1)).forEach(checkHead);
    return this.scans.run(queue, info, async (scan) => {
      const ready = await scan.countReady();
      const copies = isQuorum && (unsafeRequeue !== undefined || ready > QUORUM_WINDOW);
      const copying = copies ? this.copyingIn(queue, safety) : undefined;
      // Such a queue cannot be peeked at, so the pass checks its head. A refusal must never drop that message.
      if (copying && checkHead && unsafeRequeue)
        copying.checkHead = (head): void => (failedDeliveries(head) < requeuesAllowed ? checkHead(head) : undefined);
      return new ScanPass(scan, selector, this.drain.signal, copying).run(ready, isQuorum && !copies);
    });
  }

  private copyingIn(queue: string, { unsafeRequeue, onlyPolicyUnknown }: RequeueVerdict): Copying {
    const id = randomUUID();
    const requeue = async (message: Incoming): Promise<void> => {
      const copy = replacementOf(queue, { ...message, fields: originOf(message) }, false);
      copy.properties.headers = { ...copy.properties.headers, [COPY_HEADERS.scan]: id };
      const verdict = await this.publisher.publish(copy);
      if (verdict !== 'routed') throw verdict === 'unroutable' ? queueNotFound(queue) : verdict;
    };
    return {
      requeue,
      isCopy: ({ properties }) => properties.headers?.[COPY_HEADERS.scan] === id,
      holdsCopies: unsafeRequeue === undefined,
      hasDeliveryLimit: unsafeRequeue !== undefined && !onlyPolicyUnknown,
    };
  }
}
