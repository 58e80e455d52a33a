import type { VNode } from 'preact';
import { byLabel, replicasIn, type Scrape, type Series, seriesOf } from '../api/metrics.js';
import type { Reading } from '../api/reading.js';
import { compact, countOf, facts } from '../ui/format.js';
import { Line, Lines, Panel, Shown } from '../ui/panel.js';
import { addressOf } from '../ui/route.js';

const MAX_SHOWN = 5;

type Ranked = Pick<Series, 'rise' | 'value'>;

/** What is happening now comes first, and then what has happened most. */
const top = <Item extends Ranked>(items: Item[]): Item[] =>
  items
    .filter(({ value }) => value > 0)
    .sort((a, b) => b.rise - a.rise || b.value - a.value)
    .slice(0, MAX_SHOWN);

const counts = ({ rise, value }: Series): string =>
  facts(rise && `${compact(rise)} in the last minute`, `${compact(value)} in total`);

function busiest(scrapes: Scrape[]): VNode[] {
  const metrics = ['published_total', 'delivered_total', 'clients', 'leases'].map((name) =>
    byLabel(seriesOf(scrapes, `hopgate_caller_${name}`), 'caller'),
  );
  const callers = [...(metrics[0]?.keys() ?? [])].map((name) => {
    const [published, delivered, clients, leases] = metrics.map((metric) => metric.get(name));
    const total = (published?.value ?? 0) + (delivered?.value ?? 0);
    const note = facts(
      published?.rise && `${compact(published.perSecond)} published/s`,
      delivered?.rise && `${compact(delivered.perSecond)} delivered/s`,
      clients?.value && countOf(clients.value, 'client'),
      leases?.value && countOf(leases.value, 'lease'),
      `${countOf(total, 'message')} in total`,
    );
    return { name, note, rise: (published?.rise ?? 0) + (delivered?.rise ?? 0), value: total + (clients?.value ?? 0) };
  });
  return top(callers).map(({ name, note }) => <Line key={name} title={name} note={note} />);
}

function refused(scrapes: Scrape[]): VNode[] {
  return top(seriesOf(scrapes, 'hopgate_caller_refused_total')).map((series) => {
    const { caller, code = '' } = series.labels;
    return (
      <Line
        key={`${code} ${caller}`}
        title={caller}
        pill={[series.rise > 0 ? 'bad' : '', code]}
        note={counts(series)}
      />
    );
  });
}

function throttled(scrapes: Scrape[]): VNode[] {
  return top(seriesOf(scrapes, 'hopgate_publish_throttled_total')).map((series) => {
    const { exchange, queue } = series.labels;
    const title = queue ? <a href={addressOf('queues', queue)}>{queue}</a> : exchange;
    return (
      <Line
        key={JSON.stringify(series.labels)}
        title={title}
        pill={[series.rise > 0 ? 'bad' : '', queue ? 'queue' : 'exchange']}
        note={counts(series)}
      />
    );
  });
}

function Group({ title, lines }: { title: string; lines: VNode[] }): VNode | null {
  if (lines.length === 0) return null;
  return (
    <>
      <h3>{title}</h3>
      <Lines label={title}>{lines}</Lines>
    </>
  );
}

function groups(scrapes: Scrape[]): VNode {
  const [callers, refusals, targets] = [busiest(scrapes), refused(scrapes), throttled(scrapes)];
  const absent = [
    callers.length === 0 && 'No messages yet.',
    refusals.length === 0 && 'No caller was refused.',
    targets.length === 0 && 'No target was throttled.',
  ];
  return (
    <>
      <Group title="Throttled targets" lines={targets} />
      <Group title="Refused callers" lines={refusals} />
      <Group title="Busiest callers" lines={callers} />
      <p class="note">
        {absent.filter(Boolean).join(' ')} This covers the {countOf(replicasIn(scrapes).length, 'replica')} that this
        page has reached.
      </p>
    </>
  );
}

export function Traffic({ metrics }: { metrics: Reading<Scrape[]> }): VNode {
  return (
    <Panel title="Traffic">
      <Shown reading={metrics}>{groups}</Shown>
    </Panel>
  );
}
