import { Injectable } from '@nestjs/common';
import { ManagementApi, unusableAnswer } from '../broker/management-api.js';
import { Log } from '../core/logging/log.js';
import { CachedValue } from './cached-value.js';
import { MAX_NAMES } from './name-table.js';

const PAGE_SIZE = 500;
const COLUMNS = 'name,type,consumers,messages_ready,messages_unacknowledged,message_stats.publish,message_stats.ack';
// The totals are all that a broker with its statistics turned off will give.
const QUERY = `page_size=${PAGE_SIZE}&sort=messages&sort_reverse=true&enable_queue_totals=true&columns=${COLUMNS}`;
// The broker samples every five seconds. Prometheus gives up on a whole scrape after ten.
const TIMES = { reuseMs: 5000, maxMs: 45_000, longestWaitMs: 7000 };

/** A figure that is not known is absent. */
export interface QueueFigures {
  ready?: number;
  consumers?: number;
  unacked?: number;
  published?: number;
  acked?: number;
  stream?: 1;
}

export interface QueueList {
  /** The deepest first. */
  queues: Map<string, QueueFigures>;
  /** Whether every queue that is left out is empty. */
  hasAllMessages: boolean;
}

interface Row {
  name: string;
  type: string;
  consumers?: number;
  messages_ready?: number;
  messages_unacknowledged?: number;
  message_stats?: { publish?: number; ack?: number };
}

export const depthOf = ({ ready = 0, unacked = 0 }: QueueFigures = {}): number => ready + unacked;

function figuresOf(row: Row): QueueFigures {
  const count = (value: unknown): number | undefined => (Number.isFinite(value) ? (value as number) : undefined);
  const consumers = count(row.consumers);
  // The broker leaves out a count that is zero, and everything until it has first sampled the queue.
  const zero = consumers === undefined ? undefined : 0;
  return {
    ready: count(row.messages_ready),
    consumers,
    unacked: count(row.messages_unacknowledged),
    published: count(row.message_stats?.publish) ?? zero,
    acked: count(row.message_stats?.ack) ?? zero,
    stream: row.type === 'stream' ? 1 : undefined,
  };
}

/** The vhost's deepest queues, as the management API counts them. */
@Injectable()
export class ListedQueues {
  private readonly list = new CachedValue(() => this.fetch(), TIMES);
  private failure?: unknown;
  private lastScrapeFailed = false;

  constructor(
    private readonly management: ManagementApi,
    private readonly log: Log,
  ) {}

  /** Whether there is a management API, and it answered when it was last asked. */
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
    const answer = await this.management.get<{ items?: Row[] }>(
      `${this.management.pathOf('queue')}?page=${page}&${QUERY}`,
    );
    if (answer === undefined) return [];
    if (!Array.isArray(answer.items)) throw unusableAnswer();
    return answer.items;
  }
}
