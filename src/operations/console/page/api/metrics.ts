import type { Hopgate } from './connection.js';

const WINDOW_MS = 60_000;
const MAX_SCRAPES = 200;
const SERIES = /^(hopgate_(?:caller|queue|leases|settled|publish_throttled)\w*)\{(.*)\} (\S+)$/gm;
const LABEL = /(\w+)="((?:[^"\\]|\\.)*)"/g;

/** The metrics of one replica at one time. */
export interface Scrape {
  replica: string;
  at: number;
  /** The values by metric name, and then by the text of the labels. */
  values: Map<string, Map<string, number>>;
}

export interface Series {
  labels: Record<string, string | undefined>;
  value: number;
  /** For a counter: how much it rose in the last minute, as far as the page has seen it. */
  rise: number;
  perSecond: number;
}

/** Returns the scrapes of the last minute, oldest first, with a new one at the end. */
export async function scrape(hopgate: Hopgate, signal: AbortSignal, earlier: Scrape[] = []): Promise<Scrape[]> {
  const text = await hopgate.metrics({ signal });
  const values: Scrape['values'] = new Map();
  for (const [, name = '', labels = '', value] of text.matchAll(SERIES))
    values.set(name, (values.get(name) ?? new Map<string, number>()).set(labels, Number(value)));
  const [replica, at] = [/^process_start_time_seconds (.*)$/m.exec(text)?.[1] ?? '', performance.now()];
  return [...earlier.filter((each) => at - each.at < WINDOW_MS), { replica, at, values }].slice(-MAX_SCRAPES);
}

export const replicasIn = (scrapes: Scrape[]): string[] => [...new Set(scrapes.map(({ replica }) => replica))];

function parseLabels(text: string): Series['labels'] {
  const unescape = (value = ''): string => value.replace(/\\(.)/g, (_, next: string) => (next === 'n' ? '\n' : next));
  return Object.fromEntries([...text.matchAll(LABEL)].map(([, name = '', value]) => [name, unescape(value)]));
}

/**
 * Returns a metric's series, summed over the replicas. Behind a load balancer, each scrape can reach another replica, so
 * a counter is compared only with its earlier value on the same one.
 */
export function seriesOf(scrapes: Scrape[], name: string): Series[] {
  const sums = new Map<string, Series>();
  for (const replica of replicasIn(scrapes)) {
    const own = scrapes.filter((each) => each.replica === replica);
    const [first, last] = [own[0], own.at(-1)] as [Scrape, Scrape];
    for (const [labels, value] of last.values.get(name) ?? []) {
      const sum = sums.get(labels) ?? { labels: parseLabels(labels), value: 0, rise: 0, perSecond: 0 };
      const rise = Math.max(0, value - (first.values.get(name)?.get(labels) ?? 0));
      sum.value += value;
      sum.rise += rise;
      sum.perSecond += rise && (1000 * rise) / (last.at - first.at);
      sums.set(labels, sum);
    }
  }
  return [...sums.values()];
}

/** Returns a metric's series by the value of one label. */
export const byLabel = (series: Series[], label: string): Map<string, Series> =>
  new Map(series.map((each) => [each.labels[label] ?? '', each]));
