import type { VNode } from 'preact';
import { useMemo } from 'preact/hooks';
import type { Schedule } from '../api/connection.js';
import { BodyFields } from '../messages/body.js';
import { TargetFields } from '../messages/target.js';
import { Button, type Outcome, useAction, Verdict } from '../ui/action.js';
import { confirm } from '../ui/confirm.js';
import { Field, Select, useForm } from '../ui/form.js';
import { Panel } from '../ui/panel.js';
import { saveSchedule } from './save-schedule.js';
import { inZone, nextTimes, type TimeValues } from './schedule-times.js';
import { type ScheduleValues, valuesOf } from './schedule-values.js';

const MAX_DRAFTS = 20;
const ZONES = ['UTC', ...Intl.supportedValuesOf('timeZone')].map((value) => <option value={value} />);

/** Unsaved edits by schedule name, so that they survive a visit to another view. A new schedule has the empty name. */
const drafts = new Map<string, Partial<ScheduleValues>>();

export function keepDraft(name: string, edits: Partial<ScheduleValues>): void {
  drafts.delete(name);
  if (Object.keys(edits).length > 0) drafts.set(name, edits);
  for (const oldest of [...drafts.keys()].slice(0, -MAX_DRAFTS)) drafts.delete(oldest);
}

addEventListener('beforeunload', (event) => drafts.size > 0 && event.preventDefault());

function previewOf(values: TimeValues): VNode[] {
  try {
    return nextTimes(values).map((time) =>
      time.getTime() > Date.now() ? (
        <li>{inZone(time, values.timezone)}</li>
      ) : (
        <li class="warn">{inZone(time, values.timezone)} is in the past.</li>
      ),
    );
  } catch (error) {
    return [<li class="bad">{(error as Error).message.replace(/^\w+: /, '')}</li>];
  }
}

interface ScheduleFormProps {
  /** Undefined for a new schedule. */
  schedule?: Schedule;
  notice?: Outcome;
  onSaved: (name: string, outcome: Outcome) => void;
}

export function ScheduleForm({ schedule, notice, onSaved }: ScheduleFormProps): VNode {
  const [draft, action] = [schedule?.name ?? '', useAction(notice)];
  const stored = useMemo(() => valuesOf(schedule), [schedule]);
  const { values, edits, bind, reset } = useForm(
    stored,
    (changed) => {
      keepDraft(draft, changed);
      action.clear();
    },
    drafts.get(draft),
  );
  const isEdited = Object.keys(edits).length > 0;
  const save = async (): Promise<Outcome | undefined> => {
    const outcome = await saveSchedule(values.name, edits, schedule?.name);
    if (!outcome) return undefined;
    // The user may have gone on typing meanwhile.
    if ((drafts.get(draft) ?? edits) === edits) reset();
    onSaved(values.name, outcome);
    return outcome;
  };
  const discard = async (): Promise<undefined> => {
    if (await confirm({ title: 'Discard your edits?', consequence: 'They have not been saved.', verb: 'Discard' }))
      reset();
  };
  return (
    <Panel title={schedule ? 'Change the schedule' : 'New schedule'} tools={schedule && <a href="#/schedules">New</a>}>
      <form>
        <div class="row">
          <Field label="Name" required {...bind('name')} />
          <Select label="Runs" options={{ cron: 'By cron', once: 'Once' }} {...bind('repeats')} />
        </div>
        <div class="row">
          {values.repeats === 'cron' && <Field label="Cron" required {...bind('cron')} />}
          {values.repeats === 'once' && (
            <Field label="At" size="roomy" type="datetime-local" step={1} required {...bind('at')} />
          )}
          <Field label="Time zone" list="zones" required {...bind('timezone')} />
          {values.repeats === 'cron' && (
            <Select label="After an outage" options={{ latest: 'Run once', none: 'Skip' }} {...bind('catchUp')} />
          )}
        </div>
        <datalist id="zones">{ZONES}</datalist>
        <ol class="note preview" aria-label="Next times" aria-live="polite">
          {previewOf(values)}
        </ol>
        <TargetFields label="Target" bind={bind} />
        <BodyFields bind={bind} />
        <Field label="Headers, as JSON" placeholder='{"region": "eu"}' {...bind('headers')} />
        <div class="row">
          <Button action={action} submits primary onPress={save}>
            Save
          </Button>
          <Button action={action} disabled={!isEdited} onPress={discard}>
            Discard edits
          </Button>
        </div>
      </form>
      <Verdict outcome={action.outcome ?? (isEdited ? ['warn', 'There are unsaved edits.'] : undefined)} />
    </Panel>
  );
}
