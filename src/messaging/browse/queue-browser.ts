import { Injectable } from '@nestjs/common';
import type { Caller } from '../../auth/caller.js';
import { failedDeliveries } from '../../broker/dialect/delivery-counts.js';
import { QueueScans } from '../../broker/scanning/queue-scans.js';
import { Drain, shuttingDown } from '../../core/lifecycle/drain.js';
import { Problem, quote } from '../../core/problem/problem.js';
import { Copier } from './copier.js';
import { HeadPass } from './head-pass.js';
import { Peeker } from './peeker.js';
import { RequeueSafety, type RequeueVerdict } from './requeue-safety.js';
import { type MessageSelector, type PassResult, QUORUM_WINDOW, ScanPass } from './scan-pass.js';

const MAX_EMPTY_PASSES = 3;

/** Removes selected messages from a queue. The other messages are requeued or copied, as in a peek. */
@Injectable()
export class QueueBrowser {
  constructor(
    private readonly safety: RequeueSafety,
    private readonly scans: QueueScans,
    private readonly head: HeadPass,
    private readonly peeker: Peeker,
    private readonly copier: Copier,
    private readonly drain: Drain,
  ) {}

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
      (await this.peeker.peekUnchecked(queue, 1)).forEach(checkHead);
    return this.scans.run(queue, info, async (scan) => {
      const ready = await scan.countReady();
      const copies = isQuorum && (unsafeRequeue !== undefined || ready > QUORUM_WINDOW);
      const copying = copies ? this.copier.forPass(queue, safety) : undefined;
      // Such a queue cannot be peeked at, so the pass checks its head. A refusal must never drop that message.
      if (copying && checkHead && unsafeRequeue)
        copying.checkHead = (head): void => (failedDeliveries(head) < requeuesAllowed ? checkHead(head) : undefined);
      return new ScanPass(scan, selector, this.drain.signal, copying).run(ready, isQuorum && !copies);
    });
  }
}
