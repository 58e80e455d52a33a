import type { Settings } from '../../core/config/settings.js';
import type { Log } from '../../core/logging/log.js';
import { Problem } from '../../core/problem/problem.js';
import type { Broker } from '../broker.js';
import { ChannelLender } from './channel-lender.js';
import { ExchangeLanes } from './exchange-lanes.js';
import { KnownSizes } from './known-limits.js';
import type { Lane, LaneContext } from './lane.js';

export const TICK_MS = 100;

const PRUNE_INTERVAL_MS = 1000;
const EXCHANGE_IDLE_MS = 60_000;
// Above this many lanes or exchanges, all idle ones are removed immediately.
const MAX_KEPT = 20_000;

/** All the lanes of a replica, and the channels that they borrow. */
export class Lanes implements LaneContext {
  readonly channels: ChannelLender;
  readonly busy = new Set<Lane>();
  readonly confirmTimeoutMs: number;
  clock = 0;
  private readonly byExchange = new Map<string, ExchangeLanes>();
  private sizes = new KnownSizes();
  private prunedAt = 0;

  constructor(
    private readonly broker: Broker,
    settings: Settings,
    private readonly log: Log,
  ) {
    this.confirmTimeoutMs = settings.CONFIRM_TIMEOUT_MS;
    this.channels = new ChannelLender(broker, settings, log);
  }

  of(exchange: string): ExchangeLanes {
    const lanes = this.byExchange.get(exchange) ?? new ExchangeLanes(exchange, this.sizes, this);
    this.byExchange.set(exchange, lanes);
    return lanes;
  }

  fail(problem: Problem): void {
    for (const lane of [...this.busy]) lane.fail(problem);
  }

  /** Discards the lanes and their known limits, because the next broker may have different limits and exchanges. */
  reset(): void {
    this.byExchange.clear();
    this.sizes = new KnownSizes();
  }

  /** Must be called every `TICK_MS`. */
  tick(): void {
    const now = performance.now();
    if (this.broker.blocked === undefined) this.clock += TICK_MS;
    const slow: Lane[] = [];
    for (const lane of [...this.busy]) {
      const wasSlow = lane.refusal !== undefined;
      lane.check(now, this.timeout);
      if (lane.refusal && !wasSlow) this.noteSlow(lane);
      if (lane.unconfirmedMs > TICK_MS) slow.push(lane);
    }
    this.channels.sweep(now, slow);
    if (now - this.prunedAt >= PRUNE_INTERVAL_MS) this.prune(now);
  }

  private noteSlow(lane: Lane): void {
    const { target, name } = lane;
    this.log.warnRateLimited('A target is not keeping up, and its publishers are refused', { ...target }, name);
    this.byExchange.get(target.exchange)?.noteSuspects(lane);
  }

  private prune(now: number): void {
    this.prunedAt = now;
    let kept = 0;
    for (const { size } of this.byExchange.values()) kept += Math.max(1, size);
    const all = kept > MAX_KEPT;
    for (const [exchange, lanes] of this.byExchange) {
      lanes.prune(all);
      if (lanes.size === 0 && (all || this.clock - lanes.usedAt > EXCHANGE_IDLE_MS)) this.byExchange.delete(exchange);
    }
  }

  private readonly timeout = (): Problem =>
    new Problem(
      'confirm-timeout',
      `The broker did not confirm within CONFIRM_TIMEOUT_MS (${this.confirmTimeoutMs} ms). ` +
        'Check "published" before you send the message again.',
    );
}
