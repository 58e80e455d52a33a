import { Injectable } from '@nestjs/common';
import type { Caller } from '../../auth/caller.js';
import { Control } from '../../broker/control.js';
import { ManagementApi, unusableAnswer } from '../../broker/management-api.js';
import { publicExchange, RESERVED_PREFIX, type Target, type TargetKind } from '../../core/message/names.js';
import { OrderedQueues } from '../consume/order/ordered-queues.js';
import type { Bindings, ExchangePage, PageQuery, QueuePage } from './topology.dto.js';

const BROKER_PAGE_SIZE = 500;
const MAX_BROKER_PAGES = 20;

const NO_STATISTICS = 'The broker’s statistics are disabled, so consumers and ackRate are unknown and shown as 0.';

/** A queue or exchange as the management API returns it. The counts are missing until the broker has sampled them. */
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

const COLUMNS =
  'name,type,durable,auto_delete,internal,consumers,messages_ready,messages_unacknowledged,message_stats.ack_details.rate';

/** Lists queues, exchanges and bindings through the management API, since AMQP cannot. */
@Injectable()
export class Listing {
  constructor(
    private readonly management: ManagementApi,
    private readonly control: Control,
    private readonly ordered: OrderedQueues,
  ) {}

  async queues(caller: Caller, query: PageQuery): Promise<QueuePage> {
    const { rows, next } = await this.page('queue', query, (name) => caller.canInspect('queue', name));
    const items = rows.map((row) => ({
      name: row.name,
      type: row.type,
      durable: row.durable,
      autoDelete: row.auto_delete,
      ready: row.messages_ready ?? 0,
      held: this.ordered.recentlyHeld(row.name) || undefined,
      unacked: row.messages_unacknowledged ?? 0,
      consumers: row.consumers ?? 0,
      ackRate: row.message_stats?.ack_details?.rate ?? 0,
    }));
    const hasOnlyDepths = rows.some((row) => row.messages_ready !== undefined && row.consumers === undefined);
    return { items, next, detail: hasOnlyDepths ? NO_STATISTICS : undefined };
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
    // Check that the target exists. For a missing name, the API returns either an empty list or the same response as
    // for a wrong MANAGEMENT_URL.
    await this.control.inspect({ kind, name });
    const bindings = await this.management.bindings({ kind, name }, 'destination');
    // Omit the implicit binding that every queue has from the default exchange.
    const explicit = bindings.filter(({ source }) => source !== '');
    return {
      items: explicit.map(({ source, routingKey, arguments: table }) => ({ source, routingKey, arguments: table })),
    };
  }

  /** The cursor is a position in the broker's full list, which includes entries that this caller cannot see. */
  private async page(
    kind: TargetKind,
    { limit, cursor }: PageQuery,
    visible: (name: string) => boolean,
  ): Promise<{ rows: Row[]; next?: string }> {
    const rows: Row[] = [];
    let position = Number(cursor ?? 0);
    for (let fetched = 0; fetched < MAX_BROKER_PAGES; fetched++) {
      const all = await this.fetchPage(kind, Math.floor(position / BROKER_PAGE_SIZE) + 1);
      for (const row of all.slice(position % BROKER_PAGE_SIZE)) {
        if (!row.name.startsWith(RESERVED_PREFIX) && visible(row.name)) {
          if (rows.length === limit) return { rows, next: String(position) };
          rows.push(row);
        }
        position++;
      }
      if (all.length < BROKER_PAGE_SIZE) return { rows };
    }
    return { rows, next: String(position) };
  }

  private async fetchPage(kind: TargetKind, page: number): Promise<Row[]> {
    // If statistics are disabled on the broker, it returns the queues' depths only with `enable_queue_totals`.
    const query = `?page=${page}&page_size=${BROKER_PAGE_SIZE}&sort=name&enable_queue_totals=true&columns=${COLUMNS}`;
    const response = (await this.management.get<{ items?: Row[] }>(this.management.pathOf(kind) + query)) ?? {
      items: [],
    };
    if (!Array.isArray(response.items)) throw unusableAnswer();
    return response.items;
  }
}
