import { Injectable } from '@nestjs/common';
import { collectDefaultMetrics, Gauge, Registry } from 'prom-client';
import { Broker } from '../broker/broker.js';
import { Publisher } from '../broker/publishing/publisher.js';
import { LiveConfig } from '../core/config/live-config.js';
import { VERSION } from '../core/config/version.js';
import { HeldBytes } from '../core/limits/held-bytes.js';
import { Clients, STREAM_KINDS } from '../http/server/clients.js';
import { addScraped } from './scraped.js';

/** Reports the state of this replica: its process, its broker connection and its clients. */
@Injectable()
export class ReplicaMetrics {
  constructor(
    registry: Registry,
    broker: Broker,
    publisher: Publisher,
    held: HeldBytes,
    clients: Clients,
    config: LiveConfig,
  ) {
    collectDefaultMetrics({ register: registry, eventLoopMonitoringPrecision: 100 });
    // These are gauges with a counter's suffix, which `promtool check metrics` refuses.
    for (const kind of ['handles', 'requests', 'resources']) registry.removeSingleMetric(`nodejs_active_${kind}_total`);

    const build = { name: 'hopgate_build_info', help: 'Always 1. Its label is the release that this replica runs.' };
    new Gauge({ ...build, labelNames: ['version'], registers: [registry] }).set({ version: VERSION }, 1);

    const add = (name: string, help: string, read: () => number | boolean): void =>
      addScraped(registry, name, help, [], () => [[read()]]);
    // The default is rounded to a second. The console tells replicas apart by this time, and they often start together.
    registry.removeSingleMetric('process_start_time_seconds');
    add(
      'process_start_time_seconds',
      'Start time of the process, in seconds since the epoch.',
      () => performance.timeOrigin / 1000,
    );
    add('hopgate_broker_connected', '1 while connected to the broker.', () => broker.ready);
    add('hopgate_broker_blocked', '1 while a broker alarm blocks publishing.', () => broker.blocked !== undefined);
    add('hopgate_publishes_in_flight', 'Messages sent to the broker and not yet confirmed.', () => publisher.inFlight);
    add(
      'hopgate_held_bytes',
      'Size of the messages taken from the broker and not yet settled or written.',
      () => held.total,
    );
    add(
      'hopgate_config_refused',
      '1 while CONFIG_FILE has an error and an older version is in use.',
      () => config.refused,
    );
    add('hopgate_waiting_polls', 'Pulls and streamed peeks in progress.', () => clients.counts.poll);
    add('hopgate_waiting_requests', 'Requests that are waiting for a reply.', () => clients.counts.request);

    add('hopgate_broker_reconnects_total', 'Reconnections to the broker.', () => Math.max(0, broker.reconnects));
    addScraped(registry, 'hopgate_sse_clients', 'Open event streams.', ['kind'], () =>
      STREAM_KINDS.map((kind) => [clients.counts[kind], { kind }]),
    );
  }
}
