import { Injectable } from '@nestjs/common';
import { Registry } from 'prom-client';
import { RESERVED_PREFIX } from '../core/message/names.js';
import { DeclaredQueues } from './declared-queues.js';
import { depthOf, ListedQueues, type QueueFigures } from './listed-queues.js';
import { MAX_NAMES } from './name-table.js';
import { QueueDepths } from './queue-depths.js';
import { addScraped } from './scraped.js';

const SERIES: [field: keyof QueueFigures, name: string, help: string][] = [
  ['ready', 'messages_ready', 'Messages waiting in the queue.'],
  ['consumers', 'consumers', 'AMQP consumers of the queue.'],
  ['unacked', 'messages_unacked', 'Messages delivered to any client and not yet settled.'],
  ['published', 'published_total', 'Messages that reached the queue, as the broker counts them.'],
  ['acked', 'acked_total', 'Messages that any client has acked, as the broker counts them.'],
  ['stream', 'is_stream', '1 if the queue is a stream, which keeps messages after they are read.'],
];

/** Reports the broker's counts for each queue. */
@Injectable()
export class QueueMetrics {
  private reading?: Promise<[string, QueueFigures][]>;

  constructor(
    private readonly depths: QueueDepths,
    private readonly listed: ListedQueues,
    private readonly declared: DeclaredQueues,
    registry: Registry,
  ) {
    for (const [field, name, help] of SERIES) {
      const fullHelp = `${help} Every replica reports the same queue: use max.`;
      addScraped(registry, `hopgate_queue_${name}`, fullHelp, ['queue'], async () => {
        this.reading ??= this.read().finally(() => (this.reading = undefined));
        return (await this.reading).map(([queue, figures]) => [figures[field], { queue }]);
      });
    }
  }

  /** Returns the queues in `WATCH_QUEUES`, followed by the deepest other queues up to a total of `MAX_NAMES`. */
  private async read(): Promise<[string, QueueFigures][]> {
    const [list, states] = await Promise.all([this.listed.get(), this.depths.get()]);
    const { watched } = this.depths;
    const queues = new Map([...(list?.queues ?? [])].filter(([name]) => !name.startsWith(RESERVED_PREFIX)));
    for (const [name, { ready, consumers }] of states) {
      const stream = this.declared.isStream.peek(name) ? 1 : undefined;
      queues.set(name, { stream, ...list?.queues.get(name), ready, consumers });
    }
    const rank = ([name, figures]: [string, QueueFigures]): number =>
      watched.has(name) ? Number.MAX_SAFE_INTEGER : depthOf(figures);
    return [...queues].sort((a, b) => rank(b) - rank(a)).slice(0, Math.max(MAX_NAMES, watched.size));
  }
}
