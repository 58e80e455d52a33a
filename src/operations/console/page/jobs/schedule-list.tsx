import type { VNode } from 'preact';
import { useState } from 'preact/hooks';
import type { Schedule, Schemas } from '../api/connection.js';
import { useReading } from '../api/reading.js';
import { type Outcome, Verdict } from '../ui/action.js';
import { facts, timeOf, type Tone } from '../ui/format.js';
import { Line, Lines, Panel, Shown } from '../ui/panel.js';
import { addressOf } from '../ui/route.js';
import { inZone } from './schedule-times.js';

export const RUN_TONES: Record<Schemas['Run']['status'], Tone> = {
  published: 'good',
  running: '',
  completed: 'good',
  retrying: 'warn',
  missed: 'warn',
  unroutable: 'bad',
  failed: 'bad',
};

export function pillOf(schedule: Schedule): [Tone, string] {
  const { paused, detail, lastRun } = schedule;
  if (paused || detail) return ['warn', paused ? 'paused' : 'late'];
  if (lastRun) return [RUN_TONES[lastRun.status], lastRun.status];
  const outcome = 'cron' in schedule ? schedule.lastResult?.outcome : undefined;
  return outcome ? [outcome === 'confirmed' ? 'good' : 'bad', outcome] : ['', 'not run yet'];
}

export function describe(schedule: Schedule): string {
  const { nextRunAt, queue, exchange, source, detail, description } = schedule;
  const when =
    'at' in schedule
      ? `once, ${inZone(new Date(schedule.at), schedule.displayTimezone)}`
      : facts(
          `${schedule.cron} (${schedule.timezone})`,
          description,
          schedule.warning,
          nextRunAt && `next ${timeOf(nextRunAt)}`,
        );
  return facts(when, `to ${queue ?? exchange}`, source === 'config' && 'in CONFIG_FILE', detail);
}

const lines = (items: Schedule[], empty?: string): VNode => (
  <Lines label="Schedules" empty={empty}>
    {items.map((schedule) => (
      <Line
        key={schedule.name}
        title={<a href={addressOf('schedules', schedule.name)}>{schedule.name}</a>}
        pill={pillOf(schedule)}
        note={describe(schedule)}
      />
    ))}
  </Lines>
);

/** The overview's panel. It is hidden if there is no schedule to show. */
export function SomeSchedules(): VNode | null {
  const schedules = useReading(5000, (hopgate, signal) => hopgate.schedules({ limit: 8, signal }));
  const { data, problem, isForbidden } = schedules;
  if (data ? data.items.length === 0 : !problem || isForbidden) return null;
  return (
    <Panel title="Schedules" tools={<a href="#/schedules">All, and new</a>}>
      <Shown reading={schedules}>{({ items }) => lines(items)}</Shown>
    </Panel>
  );
}

export function ScheduleList({ notice }: { notice?: Outcome }): VNode {
  const [query, setQuery] = useState<{ prefix: string; cursor?: string }>({ prefix: '' });
  const { prefix, cursor } = query;
  const page = useReading(
    1000,
    (hopgate, signal) => hopgate.schedules({ limit: 50, ...query, signal }),
    JSON.stringify(query),
  );
  const next = page.data?.next;
  const search = (
    <input
      type="search"
      placeholder="Name begins"
      aria-label="Name begins"
      value={prefix}
      onInput={(event) => setQuery({ prefix: event.currentTarget.value })}
    />
  );
  return (
    <Panel title="Schedules" tools={search}>
      <Verdict outcome={notice} />
      <Shown reading={page}>
        {({ items }) => lines(items, prefix ? 'No name matches.' : 'None that you may see.')}
      </Shown>
      {(cursor ?? next) && (
        <div class="row">
          <button aria-disabled={!cursor} onClick={() => setQuery({ prefix })}>
            First page
          </button>
          <button aria-disabled={!next} onClick={() => next && setQuery({ prefix, cursor: next })}>
            Next page
          </button>
        </div>
      )}
    </Panel>
  );
}
