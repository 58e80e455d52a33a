import { Injectable } from '@nestjs/common';
import type { Caller } from '../../auth/caller.js';
import { Control } from '../../broker/control.js';
import { ManagementApi, unusableAnswer } from '../../broker/management-api.js';
import { isRecord } from '../../core/input/parse-json.js';
import { publicExchange, RESERVED_PREFIX, type Target, type TargetKind } from '../../core/message/names.js';
import type { Bindings, ExchangePage, PageQuery, QueuePage } from './topology.dto.js';

const BROKER_PAGE = 500;
const MAX_BROKER_PAGES = 20;

/** As the management API gives a queue or an exchange. Figures are missing until it has sampled them. */
interface Row {
  name: string;
  type: string;
  durable: boolean;
  auto_delete: boolean;
  internal?: boolean;
  consumers?: number;
  messages_ready?: number;
  messages_unacknowledged?: number;
  message_stats?: { ack_details?: { rate?: number } };
}

interface BindingRow {
  source: string;
  destination: string;
  destination_type: string;
  routing_key: string;
  arguments: unknown;
}

const COLUMNS =
  'name,type,durable,auto_delete,internal,consumers,messages_ready,messages_unacknowledged,message_stats.ack_details.rate';

/** Lists queues, exchanges and bindings through the management API, since AMQP cannot. */
@Injectable()
export class Listing {
  constructor(
    private readonly management: ManagementApi,
    private readonly control: Control,
  ) {}

  async queues(caller: Caller, query: PageQuery): Promise<QueuePage> {
    const { rows, next } = await this.page('queue', query, (name) => caller.canInspect('queue', name));
    const items = rows.map((row) => ({
      name: row.name,
      type: row.type,
      durable: row.durable,
      autoDelete: row.auto_delete,
      ready: row.messages_ready ?? 0,
      unacked: row.messages_unacknowledged ?? 0,
      consumers: row.consumers ?? 0,
      ackRate: row.message_stats?.ack_details?.rate ?? 0,
    }));
    return { items, next };
  }

  async exchanges(caller: Caller, query: PageQuery): Promise<ExchangePage> {
    const visible = (name: string): boolean =>
      caller.canInspect('exchange', name) || caller.can('read', 'exchange', name);
    const { rows, next } = await this.page('exchange', query, (name) => visible(publicExchange(name)));
    const items = rows.map(({ name, type, durable, auto_delete: autoDelete, internal = false }) => {
      return { name: publicExchange(name), type, durable, autoDelete, internal };
    });
    return { items, next };
  }

  async bindings(caller: Caller, { kind, name }: Target): Promise<Bindings> {
    caller.requireInspect(kind, name);
    this.management.requireConfigured();
    // The API lists nothing for a name that does not exist, or answers as it does to a wrong MANAGEMENT_URL.
    await this.control.inspect({ kind, name });
    // A URL cannot carry these two names: it takes them for steps in its path.
    const path = /^\.\.?$/.test(name)
      ? this.management.pathOf('binding')
      : `${this.management.pathOf(kind)}/${encodeURIComponent(name)}/bindings${kind === 'queue' ? '' : '/destination'}`;
    const rows = await this.management.get<BindingRow[]>(path);
    if (!Array.isArray(rows)) throw unusableAnswer();
    // The default exchange reaches every queue, with no binding that anyone made.
    const own = rows.filter((row) => row.source !== '' && row.destination === name && row.destination_type === kind);
    return {
      items: own.map(({ source, routing_key: routingKey, arguments: table }) => ({
        source,
        routingKey,
        arguments: isRecord(table) ? table : {},
      })),
    };
  }

  /** The cursor is a position in the broker's own list, which includes what this caller cannot see. */
  private async page(
    kind: TargetKind,
    { limit, cursor }: PageQuery,
    visible: (name: string) => boolean,
  ): Promise<{ rows: Row[]; next?: string }> {
    const rows: Row[] = [];
    let position = Number(cursor ?? 0);
    for (let fetched = 0; fetched < MAX_BROKER_PAGES; fetched++) {
      const all = await this.fetchPage(kind, Math.floor(position / BROKER_PAGE) + 1);
      for (const row of all.slice(position % BROKER_PAGE)) {
        if (!row.name.startsWith(RESERVED_PREFIX) && visible(row.name)) {
          if (rows.length === limit) return { rows, next: String(position) };
          rows.push(row);
        }
        position++;
      }
      if (all.length < BROKER_PAGE) return { rows };
    }
    return { rows, next: String(position) };
  }

  private async fetchPage(kind: TargetKind, page: number): Promise<Row[]> {
    const query = `?page=${page}&page_size=${BROKER_PAGE}&sort=name&columns=${COLUMNS}`;
    const answer = (await this.management.get<{ items?: Row[] }>(this.management.pathOf(kind) + query)) ?? {
      items: [],
    };
    if (!Array.isArray(answer.items)) throw unusableAnswer();
    return answer.items;
  }
}
