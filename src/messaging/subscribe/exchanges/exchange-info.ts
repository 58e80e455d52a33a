import type { Binding } from '../../../broker/declarations.js';
import type { EmptyBindings } from '../../../broker/dialect/empty-bindings.js';
import type { Probes } from '../../../broker/dialect/probes.js';
import type { Incoming } from '../../../core/message/amqp-message.js';
import type { Selection } from './selection.js';

/** Asks once, unless that fails. */
function remembered<T>(ask: () => Promise<T>): () => Promise<T> {
  let answer: Promise<T> | undefined;
  return () =>
    (answer ??= ask().catch((error: unknown) => {
      answer = undefined;
      throw error;
    }));
}

/** What one queue's subscriptions must know of their exchange. It is asked for only if one of them needs it. */
export class ExchangeInfo {
  private knownType?: string;
  /** Set while a binding of the empty key may bring the messages of other exchanges. */
  private distrustsEmptyKeys = false;
  private readonly type = remembered(async () => (this.knownType = await this.probes.exchangeType(this.exchange)));
  private readonly leaks = remembered(() => this.emptyBindings.mayLeak(this.type));

  constructor(
    private readonly exchange: string,
    private readonly probes: Probes,
    private readonly emptyBindings: EmptyBindings,
  ) {}

  get isDirect(): boolean {
    return this.knownType === 'direct';
  }

  /**
   * Whether the selection would hear the same beside others as it does alone. On a direct exchange a wildcard is an
   * ordinary character, and must not match the keys that others have bound.
   */
  async canShare(selection: Selection): Promise<boolean> {
    return !selection.hasWildcards || (await this.type()) !== undefined;
  }

  async bindingsFor(selection: Selection): Promise<Binding[]> {
    const leaks = selection.wantsEmptyKey && (await this.leaks());
    this.distrustsEmptyKeys ||= leaks === undefined;
    const bindings = selection.bindings(leaks === true);
    // These ignore headers, and would only route through one more binding for each user.
    const byKeyAlone = this.isDirect || this.knownType === 'topic';
    return byKeyAlone ? bindings.map(({ source, routingKey }) => ({ source, routingKey })) : bindings;
  }

  isFromOtherExchange({ fields }: Incoming): boolean {
    return this.distrustsEmptyKeys && fields.routingKey === '' && fields.exchange !== this.exchange;
  }
}
