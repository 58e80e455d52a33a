import { Injectable } from '@nestjs/common';
import type { Caller } from '../../auth/caller.js';
import { hasCode } from '../../broker/dialect/broker-errors.js';
import { Control } from '../../broker/control.js';
import type { Delivery } from '../../broker/consuming/delivery.js';
import { chosenBy } from '../../messaging/browse/browse.dto.js';
import { Browser } from '../../messaging/browse/browser.js';
import type { Sieve } from '../../messaging/browse/sift.js';
import { Progress } from '../../messaging/consume/progress.js';
import { Pullers } from '../../messaging/consume/pull/pullers.js';
import { Drain } from '../../core/lifecycle/drain.js';
import type { Incoming } from '../../core/message/amqp-message.js';
import { DEAD_SUFFIX, deadQueueOf, refuseReserved } from '../../core/message/names.js';
import { Problem, quote } from '../../core/problem/problem.js';
import { copyFor } from '../../core/message/copy.js';
import { diedIn, reasonOf, revived } from './broker-dead-letter.js';
import { Retrier } from './retrier.js';
import type { Redriven, RedriveRequest } from './retry.dto.js';

// A replica that is killed half way duplicates this many at most.
const STEP = 100;
const MOST_MISSES = 5;

function namedDeadQueue(dead: string): Redriven {
  const owner = quote(dead.slice(0, -DEAD_SUFFIX.length));
  const detail =
    `A redrive names the queue that messages go back to. If that is ${owner}, redrive it. ` +
    `If it is another, redrive that one with {"from": ${quote(dead)}}.`;
  return { moved: 0, detail };
}

/** Moves dead messages back to their queue. Each leaves the dead queue only after its copy is confirmed. */
@Injectable()
export class Redriver {
  constructor(
    private readonly control: Control,
    private readonly pullers: Pullers,
    private readonly retrier: Retrier,
    private readonly browser: Browser,
    private readonly progress: Progress,
    private readonly drain: Drain,
  ) {}

  async redrive(caller: Caller, queue: string, request: RedriveRequest): Promise<Redriven> {
    const { max, from, messageIds, reason } = request;
    const { id: account } = caller.account;
    if (from !== undefined) this.checkSource(caller, queue, from);
    this.drain.refuseIfStarted();
    await this.countReady(queue);
    const source = from ?? deadQueueOf(queue);
    const ready = await this.countAll(source).catch((error: unknown) =>
      from === undefined && hasCode(error, 'queue-not-found') ? 0 : Promise.reject(error as Error),
    );
    if (ready === 0 && from === undefined && queue.endsWith(DEAD_SUFFIX)) return namedDeadQueue(queue);
    if (ready > 0 && (from ?? messageIds ?? reason) !== undefined)
      return this.moveChosen(account, source, queue, request);
    // Messages that die again during the redrive are left for the next one.
    return this.moveFirst(account, source, queue, Math.min(max, ready));
  }

  private checkSource(caller: Caller, queue: string, from: string): void {
    if (from === queue) throw Problem.invalid('from', 'must be another queue: the one that this dead-letters into');
    refuseReserved(from);
    caller.require('read', 'queue', from);
  }

  private async moveChosen(account: string, source: string, queue: string, request: RedriveRequest): Promise<Redriven> {
    const { max, from, reason = '' } = request;
    const isChosen = chosenBy(request);
    const byBroker = from !== undefined && from !== queue + DEAD_SUFFIX;
    const sieve: Sieve = {
      max,
      picks: (message) =>
        isChosen(message) && reasonOf(message).includes(reason) && (!byBroker || diedIn(queue, message)),
      handle: (message) =>
        this.send(diedIn(queue, message) ? revived(message) : message, queue, account).then(() => true),
    };
    return { moved: await this.browser.remove(source, sieve, 'moved') };
  }

  private async moveFirst(account: string, dead: string, queue: string, goal: number): Promise<Redriven> {
    const { signal } = this.drain;
    let moved = 0;
    let misses = 0;
    while (moved < goal && !signal.aborted) {
      const deliveries = await this.pullers.take(dead, {
        account,
        max: Math.min(STEP, goal - moved),
        deadline: 0,
        signal,
      });
      if (deliveries.length === 0) {
        // Someone may be looking at the rest.
        if (++misses === MOST_MISSES || (await this.countAll(dead)) === 0) break;
        continue;
      }
      const problems = (await Promise.all(deliveries.map((delivery) => this.move(delivery, queue)))).filter(Boolean);
      moved += deliveries.length - problems.length;
      const [problem] = problems;
      if (problem)
        throw new Problem(
          problem.code,
          `${moved} were moved, and the rest are still in the dead queue. ${problem.message}`,
        );
      await deliveries[0]?.channel.sync();
    }
    return { moved };
  }

  private async countReady(queue: string): Promise<number> {
    return (await this.control.inspectQueue(queue)).ready;
  }

  private countAll(queue: string): Promise<number> {
    return this.browser.betweenLooks(queue, () => this.countReady(queue));
  }

  private async send(message: Incoming, queue: string, account: string): Promise<void> {
    await this.retrier.send(copyFor(queue, message, 1), account);
    this.progress.tell(message, queue, 'retrying', 'Redriven');
  }

  private async move(delivery: Delivery, queue: string): Promise<Problem | undefined> {
    try {
      await this.send(delivery.message, queue, delivery.account);
      delivery.settle('ack');
      return undefined;
    } catch (error) {
      delivery.settle('give-back');
      return Problem.from(error);
    }
  }
}
