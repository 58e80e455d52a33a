import { Injectable } from '@nestjs/common';
import { ManagementApi, unusableAnswer } from '../broker/management-api.js';
import { Log } from '../core/logging/log.js';
import { CachedValue } from './cached-value.js';
import { MAX_NAMES } from './name-table.js';

const PAGE_SIZE = 500;
const COLUMNS =
  'name,type,consumers,messages,messages_ready,messages_unacknowledged,message_stats.publish,message_stats.ack';
// If statistics are disabled on the broker, it returns only the queue totals, which `enable_queue_totals` requests.
const QUERY = `page_size=${PAGE_SIZE}&sort=messages&sort_reverse=true&enable_queue_totals=true&columns=${COLUMNS}`;
// The broker samples its statistics every 5 s. Prometheus abandons the whole scrape after 10 s.
const TIMES = { reuseMs: 5000, maxMs: 45_000, longestWaitMs: 7000 };

/** A field is undefined if its value is unknown. */
export interface QueueFigures {
  ready?: number;
  consumers?: number;
  unacked?: number;
  /** Messages that a quorum queue has dead-lettered, and that the next queue has not yet confirmed. */
  deadLettering?: number;
  published?: number;
  acked?: number;
  stream?: 1;
}

export interface QueueList {
  /** Sorted by depth, deepest first. */
  queues: Map<string, QueueFigures>;
  /** Whether every queue that is missing from the list is empty. */
  hasAllMessages: boolean;
}

interface Row {
  name: string;
  type: string;
  consumers?: number;
  messages?: number;
  messages_ready?: number;
  messages_unacknowledged?: number;
  message_stats?: { publish?: number; ack?: number };
}

export const depthOf = ({ ready = 0, unacked = 0, deadLettering = 0 }: QueueFigures = {}): number =>
  ready + unacked + deadLettering;

function figuresOf(row: Row): QueueFigures {
  const count = (value: unknown): number | undefined => (Number.isFinite(value) ? (value as number) : undefined);
  const consumers = count(row.consumers);
  // The broker omits a count that is zero. It also omits all counts until it has first sampled the queue.
  const zero = consumers === undefined ? undefined : 0;
  return {
    ready: count(row.messages_ready),
    consumers,
    unacked: count(row.messages_unacknowledged),
    // The total includes these messages. The column `messages_dlx` is missing if statistics are disabled.
    deadLettering: count(
      Math.max(0, Number(row.messages) - Number(row.messages_ready) - Number(row.messages_unacknowledged)),
    ),
    published: count(row.message_stats?.publish) ?? zero,
    acked: count(row.message_stats?.ack) ?? zero,
    stream: row.type === 'stream' ? 1 : undefined,
  };
}

/** Lists the vhost's deepest queues, with their counts from the management API. */
@Injectable()
export class ListedQueues {
  private readonly list = new CachedValue(() => this.fetch(), TIMES);
  private failure?: unknown;
  private lastScrapeFailed = false;

  constructor(
    private readonly management: ManagementApi,
    private readonly log: Log,
  ) {}

  /** Whether a management API is configured and did not fail in the last scrape. */
  get working(): boolean {
    return this.management.configured && !this.lastScrapeFailed;
  }

  async get(): Promise<QueueList | undefined> {
    if (!this.management.configured) return undefined;
    const list = await this.list.get();
    if (!list)
      this.log.failure('Cannot list the queues for /metrics', this.failure ?? 'The management API is too slow');
    this.lastScrapeFailed = !list;
    return list;
  }

  private async fetch(): Promise<QueueList | undefined> {
    try {
      const rows: Row[] = [];
      for (let page = 1; rows.length === (page - 1) * PAGE_SIZE && rows.length < MAX_NAMES; page++)
        rows.push(...(await this.fetchPage(page)));
      this.failure = undefined;
      const queues = new Map(rows.map((row) => [row.name, figuresOf(row)]));
      return { queues, hasAllMessages: rows.length < MAX_NAMES || depthOf(figuresOf(rows.at(-1) as Row)) === 0 };
    } catch (error) {
      this.failure = error;
      return undefined;
    }
  }

  private async fetchPage(page: number): Promise<Row[]> {
    const response = await this.management.get<{ items?: Row[] }>(
      `${this.management.pathOf('queue')}?page=${page}&${QUERY}`,
    );
    if (response === undefined) return [];
    if (!Array.isArray(response.items)) throw unusableAnswer();
    return response.items;
  }
}
