import type { Outgoing } from '../../core/message/amqp-message.js';
import { publicExchange, RESERVED_PREFIX } from '../../core/message/names.js';
import { KnownLimits, type KnownSizes } from './known-limits.js';
import { type LaneTarget, notKeepingUp, queueOf } from './lane-target.js';
import { GIVE_UP_MS, Lane, type LaneContext } from './lane.js';
import { type Publication, refuse } from './publication.js';

// Keys and mixed-key batches beyond these limits share one lane, so that one exchange cannot use every channel.
const MAX_KEYS = 100;
const MAX_BATCHES = 100;
const LANE_IDLE_MS = 5000;
const SUSPECT_MS = 60_000;

/**
 * Sorts the messages for one exchange into lanes. If a message's queue is known, the queue is its target. Otherwise the
 * routing key is the target, because the gateway cannot see which queues a key reaches.
 */
export class ExchangeLanes {
  /** When a message was last sent to this exchange, on `LaneContext.clock`. */
  usedAt = 0;
  private readonly limits: KnownLimits;
  private readonly byQueue = new Map<string, Lane>();
  private readonly byKey = new Map<string, Lane>();
  /**
   * The lanes for batches with mixed keys. Different keys can reach the same queue, so such a batch keeps its order
   * only if it stays in one lane.
   */
  private batches: Lane[] = [];
  private overflow?: Lane;
  /**
   * The keys that were unconfirmed in a batch that stalled. Whether one of them is slow becomes known only when a
   * message is sent in that key's own lane.
   */
  private readonly suspects = new Set<string>();
  private suspectedAt = 0;

  constructor(
    private readonly exchange: string,
    sizes: KnownSizes,
    private readonly context: LaneContext,
  ) {
    this.limits = new KnownLimits(sizes, exchange !== '' && !exchange.startsWith(RESERVED_PREFIX));
  }

  get size(): number {
    return this.byQueue.size + this.byKey.size + this.batches.length + (this.overflow ? 1 : 0);
  }

  /** Returns the lane that the message would use outside a batch, if that lane already exists. */
  laneOf(message: Outgoing): Lane | undefined {
    const queue = queueOf(message);
    return queue === undefined ? this.byKey.get(message.routingKey) : this.byQueue.get(queue);
  }

  send(publications: Publication[]): void {
    const [first] = publications;
    if (!first) return;
    const { routingKey } = first.message;
    this.usedAt = this.context.clock;
    const queue = queueOf(first.message);
    if (queue !== undefined) this.sendByQueue(publications, queue);
    else if (publications.every(({ message }) => message.routingKey === routingKey))
      this.laneForKey(routingKey).push(publications);
    else if (this.findSuspect(publications) < 0) this.laneForBatch().push(publications);
    else void this.sendAroundSuspects(publications);
  }

  /** Removes the lanes that have been idle for some time. If `all` is set, removes every idle lane. */
  prune(all: boolean): void {
    const { clock } = this.context;
    const isExpired = ({ idle, probing, usedAt }: Lane): boolean =>
      idle && (all || clock - usedAt > (probing ? GIVE_UP_MS : LANE_IDLE_MS));
    for (const lanes of [this.byQueue, this.byKey])
      for (const [name, lane] of lanes) if (isExpired(lane)) lanes.delete(name);
    this.batches = this.batches.filter((lane) => !isExpired(lane));
    if (this.overflow && isExpired(this.overflow)) this.overflow = undefined;
    if (clock - this.suspectedAt > SUSPECT_MS) this.suspects.clear();
  }

  /** Records the unconfirmed keys of a slow batch lane as suspects. Its oldest messages are the most likely cause. */
  noteSuspects(lane: Lane): void {
    if (!this.batches.includes(lane)) return;
    const keys = new Set([...(lane.channel?.sent ?? [])].map(({ message }) => message.routingKey));
    for (const key of [...keys].slice(0, MAX_KEYS).reverse()) this.suspects.add(key);
    for (const oldest of this.suspects) if (this.suspects.size > MAX_KEYS) this.suspects.delete(oldest);
    this.suspectedAt = this.context.clock;
  }

  private sendByQueue(publications: Publication[], firstQueue: string): void {
    if (publications.every(({ message }) => queueOf(message) === firstQueue))
      return this.laneForQueue(firstQueue).push(publications);
    for (const publication of publications) this.laneForQueue(queueOf(publication.message) ?? '').push([publication]);
  }

  private findSuspect(publications: Publication[]): number {
    return this.suspects.size === 0
      ? -1
      : publications.findIndex(({ message }) => this.suspects.has(message.routingKey));
  }

  /**
   * Splits a batch so that each message with a suspect key is sent in that key's lane. To keep the order, each part is
   * sent only after the previous part has its verdicts.
   */
  private async sendAroundSuspects(publications: Publication[]): Promise<void> {
    for (let rest = [...publications]; rest[0]; rest = this.refuseSlow(rest)) {
      const at = this.findSuspect(rest);
      const { message, call } = rest[0];
      const lane = at === 0 ? this.laneForKey(message.routingKey) : this.laneForBatch();
      if (performance.now() > call.sendBy) return refuse(rest, notKeepingUp(lane.target));
      const part = rest.splice(0, at < 0 ? rest.length : Math.max(at, 1));
      const answered = part.map((publication) => new Promise<void>((resolve) => (publication.onAnswered = resolve)));
      lane.push(part);
      await Promise.all(answered);
      if (at === 0 && typeof part[0]?.verdict === 'string') this.suspects.delete(message.routingKey);
    }
  }

  /** Refuses the messages whose targets are known to be slow, and returns the others. */
  private refuseSlow(publications: Publication[]): Publication[] {
    return publications.filter((publication) => {
      const refusal = this.laneOf(publication.message)?.refusal;
      if (refusal) refuse([publication], refusal);
      return !refusal;
    });
  }

  private laneForQueue(queue: string): Lane {
    const lane = this.byQueue.get(queue) ?? this.newLane({ queue });
    this.byQueue.set(queue, lane);
    return lane;
  }

  private laneForKey(routingKey: string): Lane {
    if (!this.byKey.has(routingKey) && this.byKey.size < MAX_KEYS)
      this.byKey.set(routingKey, this.newLane({ routingKey }));
    return this.byKey.get(routingKey) ?? this.overflowLane();
  }

  private laneForBatch(): Lane {
    const isFree = ({ idle, probing }: Lane): boolean => idle && !probing;
    if (!this.batches.some(isFree) && this.batches.length < MAX_BATCHES) this.batches.push(this.newLane());
    return this.batches.find(isFree) ?? this.overflowLane();
  }

  private overflowLane(): Lane {
    this.overflow ??= this.newLane();
    return this.overflow;
  }

  private newLane(target: Omit<LaneTarget, 'exchange'> = {}): Lane {
    return new Lane({ exchange: publicExchange(this.exchange), ...target }, this.limits, this.context);
  }
}
