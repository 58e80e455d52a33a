import type { Outgoing } from '../../core/message/amqp-message.js';
import { publicExchange, RESERVED_PREFIX } from '../../core/message/names.js';
import { KnownLimits, type KnownSizes } from './known-limits.js';
import { type LaneTarget, notKeepingUp, queueOf } from './lane-target.js';
import { GIVE_UP_MS, Lane, type LaneContext } from './lane.js';
import { type Publication, refuse } from './publication.js';

// Further keys, and further batches of mixed keys, share one lane. So one exchange cannot take every channel.
const MAX_KEYS = 100;
const MAX_BATCHES = 100;
const LANE_IDLE_MS = 5000;
const SUSPECT_MS = 60_000;

/**
 * Sorts the messages for one exchange into lanes. Where a message's queue is known, that is its target. Otherwise its
 * routing key is, since the gateway cannot see which queues a key reaches.
 */
export class ExchangeLanes {
  /** On the lanes' clock. */
  usedAt = 0;
  private readonly limits: KnownLimits;
  private readonly byQueue = new Map<string, Lane>();
  private readonly byKey = new Map<string, Lane>();
  /** Different keys can reach the same queue, so a batch of mixed keys keeps its order only in a lane of its own. */
  private batches: Lane[] = [];
  private overflow?: Lane;
  /** Keys that were unconfirmed in a batch that stalled. Only a message in the key's own lane shows whether it is slow. */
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

  /** The lane that the message would take if it came alone, if that exists already. */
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

  /** Drops the lanes that have had no messages for a while, or all that have none. */
  prune(all: boolean): void {
    const { clock } = this.context;
    const isSpent = ({ idle, probing, usedAt }: Lane): boolean =>
      idle && (all || clock - usedAt > (probing ? GIVE_UP_MS : LANE_IDLE_MS));
    for (const lanes of [this.byQueue, this.byKey])
      for (const [name, lane] of lanes) if (isSpent(lane)) lanes.delete(name);
    this.batches = this.batches.filter((lane) => !isSpent(lane));
    if (this.overflow && isSpent(this.overflow)) this.overflow = undefined;
    if (clock - this.suspectedAt > SUSPECT_MS) this.suspects.clear();
  }

  /** For a lane that has been found slow. The oldest of its messages are the likeliest cause. */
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

  /** Sends each suspect message in its key's lane, and waits for each part of the batch before it sends the next. */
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
