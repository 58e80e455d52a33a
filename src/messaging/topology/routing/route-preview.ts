import { Injectable } from '@nestjs/common';
import type { Caller } from '../../../auth/caller.js';
import { Control } from '../../../broker/control.js';
import { fitsInPath, ManagementApi, unusableAnswer } from '../../../broker/management-api.js';
import { QueueInspector } from '../../../broker/queue-inspector.js';
import { isRecord } from '../../../core/input/parse-json.js';
import { DEFAULT_EXCHANGE, RESERVED_PREFIX } from '../../../core/message/names.js';
import { MATCHERS } from './binding-match.js';
import type { Preview, PreviewRequest } from './route-preview.dto.js';

const MAX_EXCHANGES = 100;
const TOO_MANY = `The message passes through more than ${MAX_EXCHANGES} exchanges. The others were not followed.`;

interface ExchangeRow {
  type: string;
  arguments: unknown;
  /** The name of the policy that applies. */
  policy?: string;
}

interface Hop {
  queues: string[];
  exchanges: string[];
  detail?: string;
}

const alternateIn = (table: unknown): string[] =>
  isRecord(table) && typeof table['alternate-exchange'] === 'string' ? [table['alternate-exchange']] : [];

/** Works out where a message would go, from the bindings that the management API lists. It publishes nothing. */
@Injectable()
export class RoutePreview {
  constructor(
    private readonly management: ManagementApi,
    private readonly control: Control,
    private readonly inspector: QueueInspector,
  ) {}

  async of(caller: Caller, exchange: string, message: PreviewRequest): Promise<Preview> {
    caller.requireInspect('exchange', exchange);
    this.management.requireConfigured();
    const [exchanges, reached] = [new Set([exchange]), new Set<string>()];
    let detail: string | undefined;
    if (exchange !== DEFAULT_EXCHANGE) await this.control.inspect({ kind: 'exchange', name: exchange });
    // The loop also visits the exchanges that it adds. Like the broker, it visits each only once.
    for (const name of exchanges) {
      const hop = await this.hop(name, message);
      if (!hop && name === exchange) throw unusableAnswer();
      // An alternate exchange does not have to exist.
      if (!hop) continue;
      for (const queue of hop.queues) reached.add(queue);
      for (const next of hop.exchanges) {
        if (exchanges.size < MAX_EXCHANGES) exchanges.add(next);
        else if (!exchanges.has(next)) detail = TOO_MANY;
      }
      detail ??= hop.detail;
    }
    const ofUsers = [...reached].filter((name) => !name.startsWith(RESERVED_PREFIX));
    const queues = ofUsers.filter((name) => caller.canInspect('queue', name)).sort();
    return { queues, hiddenQueues: ofUsers.length - queues.length, subscribed: ofUsers.length < reached.size, detail };
  }

  /** Returns undefined if the exchange does not exist. */
  private async hop(name: string, message: PreviewRequest): Promise<Hop | undefined> {
    if (name === DEFAULT_EXCHANGE) return { queues: await this.queueNamed(message.routingKey), exchanges: [] };
    if (!fitsInPath(name)) return { queues: [], exchanges: [], detail: `The exchange "${name}" cannot be read.` };
    const path = `${this.management.pathOf('exchange')}/${encodeURIComponent(name)}`;
    const exchange = await this.management.find<ExchangeRow>(`${path}?disable_stats=true`);
    if (!exchange) return undefined;
    const matches = MATCHERS.get(exchange.type);
    if (!matches) return { queues: [], exchanges: [], detail: `Only the broker knows how ${exchange.type} routes.` };
    const bindings = await this.management.bindings({ kind: 'exchange', name }, 'source');
    const matching = bindings.filter((binding) => matches(binding, message)).map(({ destination }) => destination);
    if (matching.length === 0) return this.alternateOf(exchange);
    const destinations = (kind: string): string[] =>
      matching.filter((each) => each.kind === kind).map((each) => each.name);
    return { queues: destinations('queue'), exchanges: destinations('exchange') };
  }

  private async queueNamed(name: string): Promise<string[]> {
    return name !== '' && !name.startsWith(RESERVED_PREFIX) && (await this.inspector.exists(name)) ? [name] : [];
  }

  /** An argument takes precedence over a policy. */
  private async alternateOf({ arguments: table, policy }: ExchangeRow): Promise<Hop> {
    if (alternateIn(table).length > 0 || !policy) return { queues: [], exchanges: alternateIn(table) };
    const definition = await this.management.policy(policy);
    if (definition) return { queues: [], exchanges: alternateIn(definition) };
    const detail = 'A policy could set an alternate exchange. Reading it needs the policymaker tag in MANAGEMENT_URL.';
    return { queues: [], exchanges: [], detail };
  }
}
