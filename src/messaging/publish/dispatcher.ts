import { Injectable } from '@nestjs/common';
import { Control } from '../../broker/control.js';
import { Publisher, type Sender, type Verdict } from '../../broker/publishing/publisher.js';
import { Accounts } from '../../core/limits/accounts.js';
import { Delays } from '../delay/delays.js';
import { publicExchange, queueNotFound, type Target } from '../../core/message/names.js';
import { Traffic } from '../../metrics/traffic.js';
import { Problem, quote } from '../../core/problem/problem.js';
import type { Draft } from './draft.js';
import type { Published } from './message.dto.js';

export type Result = Published | Problem;

export function onlyResult([result]: Result[]): Published {
  if (result instanceof Problem) throw result;
  return result as Published;
}

const isDelayed = (draft: Draft): draft is Draft & { delayMs: number } => draft.delayMs !== undefined;

const wasThrottled = (result: Result): boolean =>
  result instanceof Problem && result.status === 429 && result.published === 'no';

function resultOf(target: Target, { message, mandatory }: Draft, verdict: Verdict): Result {
  if (verdict instanceof Problem) return verdict;
  const messageId = message.properties.messageId ?? '';
  if (verdict === 'routed') return { messageId, routed: true };
  if (target.kind === 'queue') return queueNotFound(target.name).withPublished('no');
  if (!mandatory) return { messageId, routed: false };
  const detail =
    `No queue is bound to ${quote(target.name)} for the routing key ${quote(message.routingKey)} and these headers. ` +
    'Bind one, or check the key.';
  return new Problem('unroutable', detail, { published: 'no' });
}

/** Sends drafts to their target, immediately or through the delay ladder, and counts the outcomes. */
@Injectable()
export class Dispatcher {
  constructor(
    private readonly publisher: Publisher,
    private readonly delays: Delays,
    private readonly control: Control,
    private readonly traffic: Traffic,
    private readonly accounts: Accounts,
  ) {}

  /** Returns one result for each draft, in order. Throws if none of the drafts could be sent. */
  async dispatch(account: string, target: Target, drafts: Draft[]): Promise<Result[]> {
    let results: Result[];
    try {
      const sender = { account };
      results = await (drafts.some(isDelayed)
        ? this.sendWithDelays(sender, target, drafts)
        : this.sendNow(sender, target, drafts));
      if (results.every(wasThrottled)) throw results[0] as Problem;
    } catch (error) {
      throw this.countRefusal(target, drafts, error);
    }
    const exchange = this.exchangeOf(target);
    let confirmed = 0;
    for (const result of results) {
      if (result instanceof Problem) this.traffic.published(exchange, result.code);
      else confirmed++;
    }
    if (confirmed === 0) return results;
    this.traffic.published(exchange, 'confirmed', confirmed);
    this.accounts.totalsOf(account).published += confirmed;
    if (target.kind === 'queue') this.traffic.queue(target.name);
    return results;
  }

  /** Counts drafts that were refused as a whole, and returns the problem. */
  countRefusal(target: Target, drafts: Draft[], error: unknown): Problem {
    const problem = Problem.from(error);
    this.traffic.published(this.exchangeOf(target), problem.code, drafts.length);
    return problem;
  }

  private exchangeOf({ kind, name }: Target): string {
    return kind === 'queue' ? publicExchange('') : name;
  }

  private async sendNow(sender: Sender, target: Target, drafts: Draft[]): Promise<Result[]> {
    const messages = drafts.map(({ message }) => message);
    const verdicts = await this.publisher.send(messages, sender);
    return drafts.map((draft, index) => resultOf(target, draft, verdicts[index] as Verdict));
  }

  private async sendWithDelays(sender: Sender, target: Target, drafts: Draft[]): Promise<Result[]> {
    const later = drafts.filter(isDelayed);
    const now = drafts.filter((draft) => !isDelayed(draft));
    // This check comes first, so that a request that cannot be sent now is refused before any call to the broker.
    this.publisher.check(drafts.map(({ message }) => message));
    // A delayed message is routed later, but the caller should learn now that the target does not exist.
    await this.control.inspect(target);
    await this.delays.prepare();
    const sentAt = Date.now();
    const packed = this.delays.pack(later, sentAt);
    this.publisher.check([...packed, ...now.map(({ message }) => message)]);
    const failAll = (error: unknown): Problem[] => now.map(() => Problem.from(error).withPublished('no'));
    const [delayed, immediate] = await Promise.all([
      this.delays
        .send(packed, sender)
        .catch((error: unknown) => later.map(() => Problem.from(error).withPublished('no'))),
      now.length > 0 ? this.sendNow(sender, target, now).catch(failAll) : [],
    ]);
    return drafts.map((draft) => {
      if (!isDelayed(draft)) return immediate.shift() as Result;
      const deliverAt = new Date(sentAt + draft.delayMs).toISOString();
      return delayed.shift() ?? { messageId: draft.message.properties.messageId ?? '', deliverAt };
    });
  }
}
