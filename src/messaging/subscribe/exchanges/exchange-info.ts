import type { Binding } from '../../../broker/declarations.js';
import type { EmptyBindings } from '../../../broker/dialect/empty-bindings.js';
import type { Probes } from '../../../broker/dialect/probes.js';
import type { Incoming } from '../../../core/message/amqp-message.js';
import type { Selection } from './selection.js';

/** Caches the result of `load`. A failure is not cached, so the next call tries again. */
function memoize<T>(load: () => Promise<T>): () => Promise<T> {
  let cached: Promise<T> | undefined;
  return () =>
    (cached ??= load().catch((error: unknown) => {
      cached = undefined;
      throw error;
    }));
}

/** What the subscriptions of one queue need to know about their exchange. Each value is fetched on first use. */
export class ExchangeInfo {
  private knownType?: string;
  /** Whether a binding with the empty key might deliver messages from other exchanges. */
  private distrustsEmptyKeys = false;
  private readonly type = memoize(async () => (this.knownType = await this.probes.exchangeType(this.exchange)));
  private readonly leaks = memoize(() => this.emptyBindings.mayLeak(this.type));

  constructor(
    private readonly exchange: string,
    private readonly probes: Probes,
    private readonly emptyBindings: EmptyBindings,
  ) {}

  get isDirect(): boolean {
    return this.knownType === 'direct';
  }

  /**
   * Returns whether the selection would receive the same messages on a shared queue as on its own queue. With
   * wildcards, that requires knowing the exchange type. On a direct exchange, a wildcard is an ordinary character and
   * must not match the keys that other subscriptions have bound.
   */
  async canShare(selection: Selection): Promise<boolean> {
    return !selection.hasWildcards || (await this.type()) !== undefined;
  }

  async bindingsFor(selection: Selection): Promise<Binding[]> {
    const leaks = selection.wantsEmptyKey && (await this.leaks());
    this.distrustsEmptyKeys ||= leaks === undefined;
    const bindings = selection.bindings(leaks === true);
    // Direct and topic exchanges ignore headers. Header arguments would only add a binding to route through per user.
    const routesByKeyOnly = this.isDirect || this.knownType === 'topic';
    return routesByKeyOnly ? bindings.map(({ source, routingKey }) => ({ source, routingKey })) : bindings;
  }

  isFromOtherExchange({ fields }: Incoming): boolean {
    return this.distrustsEmptyKeys && fields.routingKey === '' && fields.exchange !== this.exchange;
  }
}
