import { Counter, Gauge, type Registry } from 'prom-client';

/** A sample whose value is undefined is left out. Samples with the same labels are added up. */
export type Sample = [value: number | boolean | undefined, labels?: Record<string, string>];

/** Registers a metric whose samples are read at each scrape. It is a counter if its name ends in `_total`. */
export function addScraped(
  registry: Registry,
  name: string,
  help: string,
  labelNames: string[],
  read: () => Sample[] | Promise<Sample[]>,
): void {
  const collect = async (): Promise<void> => {
    const samples = await read();
    metric.reset();
    // `reset` sets a metric without labels to zero. Remove that sample, so that an unknown value is not reported as 0.
    if (labelNames.length === 0) metric.remove({});
    for (const [value, labels = {}] of samples) if (value !== undefined) metric.inc(labels, Number(value));
  };
  const options = { name, help, labelNames, registers: [registry], collect };
  const metric: Counter | Gauge = name.endsWith('_total') ? new Counter(options) : new Gauge(options);
}
