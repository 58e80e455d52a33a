import { Injectable } from '@nestjs/common';
import { collectDefaultMetrics, Counter, Gauge, Registry } from 'prom-client';
import { Broker } from '../broker/broker.js';
import { Publisher } from '../broker/publishing/publisher.js';
import { LiveConfig } from '../core/config/live-config.js';
import { VERSION } from '../core/config/version.js';
import { HeldBytes } from '../core/limits/held-bytes.js';
import { Clients, STREAM_KINDS } from '../http/server/clients.js';

/** The state of this replica: its process, its connection and its clients. */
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
    const registers = [registry];
    collectDefaultMetrics({ register: registry, eventLoopMonitoringPrecision: 100 });
    // These are gauges with a counter's suffix, which `promtool check metrics` refuses.
    for (const kind of ['handles', 'requests', 'resources']) registry.removeSingleMetric(`nodejs_active_${kind}_total`);

    const build = { name: 'hopgate_build_info', help: 'Always 1. Its label is the release that this replica runs.' };
    new Gauge({ ...build, labelNames: ['version'], registers }).set({ version: VERSION }, 1);

    const gauge = (name: string, help: string, read: () => number | boolean): void => {
      const metric: Gauge = new Gauge({ name, help, registers, collect: () => metric.set(Number(read())) });
    };
    gauge('hopgate_broker_connected', '1 while connected to the broker.', () => broker.ready);
    gauge('hopgate_broker_blocked', '1 while a broker alarm blocks publishing.', () => broker.blocked !== undefined);
    gauge(
      'hopgate_publishes_in_flight',
      'Messages sent to the broker and not yet confirmed.',
      () => publisher.inFlight,
    );
    gauge(
      'hopgate_held_bytes',
      'Size of the messages taken from the broker and not yet settled or written.',
      () => held.total,
    );
    gauge(
      'hopgate_config_refused',
      '1 while CONFIG_FILE has a fault, and an older version is in use.',
      () => config.refused,
    );
    gauge('hopgate_waiting_polls', 'Pulls in progress.', () => clients.counts.poll);
    gauge('hopgate_waiting_requests', 'Requests that wait for their reply.', () => clients.counts.request);

    const reconnects: Counter = new Counter({
      name: 'hopgate_broker_reconnects_total',
      help: 'Times that the connection to the broker was made again.',
      registers,
      collect: () => {
        reconnects.reset();
        reconnects.inc(Math.max(0, broker.reconnects));
      },
    });
    const streams: Gauge = new Gauge({
      name: 'hopgate_sse_clients',
      help: 'Open event streams.',
      labelNames: ['kind'],
      registers,
      collect: () => STREAM_KINDS.forEach((kind) => streams.set({ kind }, clients.counts[kind])),
    });
  }
}
