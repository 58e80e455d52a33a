import type { Hopgate, Schemas } from './connection.js';
import { byLabel, type Scrape, scrape, type Series, seriesOf } from './metrics.js';

export const DEAD = '.dead';
const SAMPLES = 60;
const PAGE_SIZE = 500;
const MAX_LOOKUPS = 24;

export type QueueFigures = Pick<Schemas['ListedQueue'], 'name' | 'ready' | 'held' | 'consumers'> &
  Partial<Pick<Schemas['ListedQueue'], 'type' | 'unacked' | 'ackRate'>>;

export interface QueueList {
  /** The recent figures of each queue, oldest first. */
  histories: Map<string, QueueFigures[]>;
  /** Says which queues are missing. Undefined if the list has every queue of the broker. */
  incomplete?: string;
  detail?: string;
  /** Set if the list comes from the metrics. */
  scrapes?: Scrape[];
}

/** The messages that no worker has yet. On an ordered queue, some of them wait in a replica. */
export const waitingIn = ({ ready, held = 0 }: QueueFigures): number => ready + held;

export const withSample = (history: QueueFigures[] = [], sample: QueueFigures): QueueFigures[] =>
  [...history, sample].slice(-SAMPLES);

export const latestOf = ({ histories }: QueueList): QueueFigures[] =>
  [...histories.values()].flatMap((history) => history.slice(-1));

const historiesOf = (queues: QueueFigures[], previous?: QueueList): QueueList['histories'] =>
  new Map(queues.map((queue) => [queue.name, withSample(previous?.histories.get(queue.name), queue)]));

/** The fallback when there is no management API. A replica's metrics still report the queues that it is using. */
async function fromMetrics(hopgate: Hopgate, signal: AbortSignal, previous?: QueueList): Promise<QueueList> {
  const scrapes = await scrape(hopgate, signal, previous?.scrapes);
  const recent = scrapes.slice(-5);
  const newest = (name: string): Map<string, Series> =>
    byLabel(seriesOf(scrapes.slice(-1), `hopgate_${name}`), 'queue');
  const [consumers, held, streams] = ['queue_consumers', 'queue_messages_held', 'queue_is_stream'].map(newest);
  const leases = byLabel(seriesOf(recent, 'hopgate_leases'), 'queue');
  const acks = byLabel(
    seriesOf(recent, 'hopgate_settled_total').filter(({ labels }) => labels.action === 'ack'),
    'queue',
  );
  const queues = [...newest('queue_messages_ready')].map(([name, { value: ready }]): QueueFigures => ({
    name,
    ready,
    type: streams?.get(name)?.value ? 'stream' : undefined,
    held: held?.get(name)?.value,
    consumers: consumers?.get(name)?.value ?? 0,
    unacked: leases.get(name)?.value ?? 0,
    ackRate: acks.get(name)?.perSecond ?? 0,
  }));
  // A replica reports the look-ahead of an ordered queue only if it holds it.
  const ordered = queues.filter((queue) => queue.held === 0).slice(0, MAX_LOOKUPS);
  await Promise.allSettled(
    ordered.map(async (queue) => {
      queue.held = (await hopgate.queue(queue.name).get({ signal })).held;
    }),
  );
  const incomplete = 'Only queues in use on this replica are shown. Set MANAGEMENT_URL to see them all.';
  return { histories: historiesOf(queues, previous), incomplete, scrapes };
}

export async function readQueues(
  about: Schemas['About'],
  hopgate: Hopgate,
  signal: AbortSignal,
  previous?: QueueList,
): Promise<QueueList> {
  if (!about.hasManagementApi && about.canMonitor) return fromMetrics(hopgate, signal, previous);
  if (!about.hasManagementApi)
    return {
      histories: new Map(),
      incomplete: 'Listing queues needs MANAGEMENT_URL, or a key with the monitor scope.',
    };
  const { items, next, detail } = await hopgate.queues({ limit: PAGE_SIZE, signal });
  const narrow = about.seesAllQueues ? undefined : 'Only the queues that this key may see are shown.';
  const incomplete = next ? `Only the first ${PAGE_SIZE} queues are loaded.` : narrow;
  return { histories: historiesOf(items, previous), incomplete, detail };
}
