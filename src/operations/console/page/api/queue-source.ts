import { call, describeProblem, type Schemas } from './api.js';

export type QueueFigures = Pick<
  Schemas['ListedQueue'],
  'name' | 'ready' | 'held' | 'consumers' | 'unacked' | 'ackRate'
> & {
  type?: string;
};

export interface QueueReading {
  /** Undefined if the queues cannot be read at the moment. */
  queues?: QueueFigures[];
  note: string;
}

const MAX_LOOKUPS = 24;
const SERIES =
  /^hopgate_(queue_messages_ready|queue_messages_held|queue_consumers|leases|settled_total)\{queue="((?:[^"\\]|\\.)*)"(?:,action="ack")?\} (\S+)$/gm;

/** The messages that no worker has yet. On an ordered queue, some of them wait in a replica. */
export const waitingIn = ({ ready = 0, held = 0 }: Partial<QueueFigures>): number => ready + held;

let canList = true;
let previous = { at: 0, values: new Map<string, Record<string, number>>() };

/** A replica reports the look-ahead of an ordered queue only if it holds it. */
async function addHeldElsewhere(values: Map<string, Record<string, number>>): Promise<void> {
  const ordered = [...values].filter(([, series]) => series.queue_messages_held === 0).slice(0, MAX_LOOKUPS);
  await Promise.all(
    ordered.map(async ([name, series]) => {
      const { ok, body } = await call((hopgate) => hopgate.queue(name).get());
      if (ok) series.queue_messages_held = body.held ?? 0;
    }),
  );
}

/** The fallback when there is no management API. A replica's metrics still report the queues that it is using. */
async function fromMetrics(): Promise<QueueReading> {
  const { ok, body } = await call((hopgate) => hopgate.metrics());
  const values = new Map<string, Record<string, number>>();
  for (const [, series = '', label = '', value] of (ok ? body : '').matchAll(SERIES)) {
    const name = label.replace(/\\(.)/g, '$1');
    values.set(name, { ...values.get(name), [series]: Number(value) });
  }
  await addHeldElsewhere(values);
  const seconds = (performance.now() - previous.at) / 1000;
  const queues = [...values].flatMap(([name, series]) => {
    const {
      queue_messages_ready: ready,
      queue_messages_held: held,
      queue_consumers: consumers = 0,
      leases: unacked = 0,
      settled_total: acks = 0,
    } = series;
    const ackRate = Math.max(0, acks - (previous.values.get(name)?.settled_total ?? acks)) / seconds;
    return ready === undefined ? [] : { name, ready, held, consumers, unacked, ackRate };
  });
  previous = { at: performance.now(), values };
  return { queues, note: 'Only queues in use on this replica are shown. Set MANAGEMENT_URL to see them all.' };
}

export async function readQueues(): Promise<QueueReading> {
  if (!canList) return fromMetrics();
  const { ok, body } = await call((hopgate) => hopgate.queues({ limit: 500 }));
  if (ok) return { queues: body.items, note: body.next ? 'Only the first 500 queues are loaded.' : '' };
  if (body.code !== 'not-configured') return { note: describeProblem(body) };
  canList = false;
  return fromMetrics();
}

export async function readExchanges(): Promise<Schemas['ListedExchange'][]> {
  if (!canList) return [];
  const { ok, body } = await call((hopgate) => hopgate.exchanges({ limit: 500 }));
  return ok ? body.items : [];
}
