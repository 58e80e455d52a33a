import { call, describeProblem, parseExactly } from '../api/api.js';
import { Cron } from '../croner.js';
import { byId, element, type Form, onSubmit, say } from '../ui/dom.js';
import type { Schedule } from '../api/schedule-api.js';
import { addressOf, showView } from '../ui/views.js';

type Field = 'title' | 'repeats' | 'cron' | 'at' | 'timezone' | 'catchUp' | 'kind' | 'target' | 'routingKey' | 'body';

const form = byId<Form<Field>>('schedule-form');
const fields = form.elements;
const [preview, verdict] = [byId('preview'), byId('schedule-verdict')];
/** The schedule being edited. Properties that have no form field are saved unchanged. */
let loaded: Schedule | undefined;

const isOnce = (): boolean => fields.repeats.value === 'once';

const inZone = (time: Date, timeZone: string): string =>
  time.toLocaleString([], { timeZone, dateStyle: 'full', timeStyle: 'long' });

/** Returns the next run times. Throws if the fields do not describe a valid time. */
function nextTimes(): Date[] {
  const timezone = fields.timezone.value;
  inZone(new Date(), timezone);
  if (isOnce()) {
    const local = fields.at.value.length === 16 ? `${fields.at.value}:00` : fields.at.value;
    return local ? new Cron(local, { timezone }).nextRuns(1, new Date(0)) : [];
  }
  if (fields.cron.value.includes(':')) throw new Error('A cron expression cannot contain a colon.');
  const times = new Cron(fields.cron.value, { timezone, sloppyRanges: true }).nextRuns(3);
  if (times.length === 0) throw new Error('This expression never matches a future time.');
  return times;
}

function update(): void {
  for (const [field, shown] of [
    [fields.cron, !isOnce()],
    [fields.catchUp, !isOnce()],
    [fields.at, isOnce()],
  ] as const) {
    field.disabled = !shown;
    (field.parentElement as HTMLElement).hidden = !shown;
  }
  fields.routingKey.disabled = fields.kind.value === 'queue';
  fields.target.setAttribute('list', `${fields.kind.value}s-names`);
  try {
    preview.replaceChildren(...nextTimes().map((time) => element('li', {}, inZone(time, fields.timezone.value))));
  } catch (error) {
    preview.replaceChildren(element('li', { className: 'bad' }, (error as Error).message.replace(/^\w+: /, '')));
  }
}

function bodyOf(text: string): unknown {
  try {
    return parseExactly(text);
  } catch {
    return text;
  }
}

async function save(): Promise<void> {
  const [name, same] = [fields.title.value, loaded?.name === fields.title.value];
  if (preview.querySelector('.bad')) return say(verdict, 'bad', 'Fix the time first.');
  const routingKey = fields.routingKey.disabled ? undefined : fields.routingKey.value;
  const when = isOnce()
    ? { at: unchangedTime(loaded) ?? nextTimes()[0]?.toISOString() }
    : {
        cron: fields.cron.value,
        timezone: fields.timezone.value,
        catchUp: fields.catchUp.value as Schedule['catchUp'],
      };
  const definition = {
    ...when,
    [fields.kind.value]: fields.target.value,
    message: { ...(same && loaded?.message), routingKey, body: bodyOf(fields.body.value) },
    paused: same && loaded?.paused,
  };
  const { ok, body } = await call((hopgate) => hopgate.schedule(name).save(definition));
  if (!ok) return say(verdict, 'bad', describeProblem(body));
  history.pushState(null, '', addressOf('schedules', name));
  showView();
  say(verdict, 'good', 'Saved.');
}

/**
 * Returns the schedule's exact time if the user has not changed it. The form field drops the milliseconds, and without
 * them a one-off that has already run would count as a new one and run again.
 */
function unchangedTime(schedule: Schedule | undefined): string | undefined {
  const at = schedule && 'at' in schedule ? schedule.at : undefined;
  return at && Math.floor(Date.parse(at) / 1000) * 1000 === nextTimes()[0]?.getTime() ? at : undefined;
}

/** Fills the form from a schedule. Without an argument, resets the form for a new schedule. */
export function fillForm(schedule?: Schedule): void {
  loaded = schedule;
  form.reset();
  const timezone = Intl.DateTimeFormat().resolvedOptions().timeZone;
  const values: Partial<Record<Field, string>> = { timezone };
  if (schedule) {
    const { name: title, catchUp, queue, exchange, message } = schedule;
    const kind = queue === undefined ? 'exchange' : 'queue';
    const routingKey = message?.routingKey as string | undefined;
    Object.assign(values, {
      title,
      catchUp,
      kind,
      target: queue ?? exchange,
      routingKey,
      body: JSON.stringify(message?.body),
    });
    // The Swedish locale formats a date in the ISO order.
    if ('at' in schedule)
      Object.assign(values, { repeats: 'once', at: new Date(schedule.at).toLocaleString('sv').replace(' ', 'T') });
    else Object.assign(values, { cron: schedule.cron, timezone: schedule.timezone });
  }
  for (const [field, value] of Object.entries(values)) fields[field as Field].value = value ?? '';
  byId('schedule-form-title').textContent = schedule ? 'Change the schedule' : 'New schedule';
  byId('new-schedule').hidden = !schedule;
  update();
}

export const clearVerdict = (): void => say(verdict, '', '');

byId('zones').append(...['UTC', ...Intl.supportedValuesOf('timeZone')].map((value) => element('option', { value })));
form.addEventListener('input', update);
onSubmit(form, save);
