import type { VNode } from 'preact';
import { useEffect, useState } from 'preact/hooks';
import { useBroker } from '../api/broker-state.js';
import { useReading } from '../api/reading.js';
import type { Outcome } from '../ui/action.js';
import { addressOf, route } from '../ui/route.js';
import { keepDraft, ScheduleForm } from './schedule-form.js';
import { ScheduleList } from './schedule-list.js';
import { ScheduleRuns } from './schedule-runs.js';

/** An outcome that is shown on the page that its action leads to. */
interface Notice {
  name?: string;
  outcome: Outcome;
}

/** @param name the schedule that is open */
export function Schedules({ name }: { name?: string }): VNode {
  const { about } = useBroker();
  const schedule = useReading(
    1000,
    name !== undefined && ((hopgate, signal) => hopgate.schedule(name).get({ signal })),
    name,
  );
  const [notice, setNotice] = useState<Notice>();
  useEffect(() => setNotice((shown) => (shown?.name === name ? shown : undefined)), [name]);
  const open = (next: Notice): void => {
    schedule.refresh();
    // The user may have gone elsewhere while the action ran.
    if (route.value.view !== 'schedules' || route.value.name !== name) return;
    setNotice(next);
    location.hash = next.name === undefined ? '#/schedules' : addressOf('schedules', next.name);
  };
  const onDeleted = (outcome: Outcome): void => {
    keepDraft(name ?? '', {});
    open({ outcome });
  };
  const outcome = notice?.name === name ? notice?.outcome : undefined;
  const isEditable = name === undefined ? about?.hasDatabase : schedule.data?.source === 'api';
  return (
    <>
      {name !== undefined && (
        <ScheduleRuns key={`runs of ${name}`} name={name} schedule={schedule} onDeleted={onDeleted} />
      )}
      <ScheduleList notice={name === undefined ? outcome : undefined} />
      {isEditable && (
        <ScheduleForm
          key={`form of ${name ?? ''}`}
          schedule={schedule.data}
          notice={name === undefined ? undefined : outcome}
          onSaved={(saved, result) => open({ name: saved, outcome: result })}
        />
      )}
      {about?.hasDatabase === false && (
        <p class="note wide">Set DATABASE_URL to create schedules here, and to see their runs.</p>
      )}
    </>
  );
}
