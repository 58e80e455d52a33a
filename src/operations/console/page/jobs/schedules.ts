import type { ScheduleDefinition } from '../../client.js';
import { call, describeProblem, type Schemas } from '../api/api.js';
import { byId, element, say, timeOf, type Tone } from '../ui/dom.js';
import { type Description, panel } from '../ui/panel.js';
import { readSchedule, type Schedule } from '../api/schedule-api.js';
import { clearVerdict, fillForm } from './schedule-form.js';
import { addressOf, currentRoute, onShowView } from '../ui/views.js';

const TONES: Record<Schemas['Run']['status'], Tone> = {
  published: 'good',
  running: '',
  completed: 'good',
  retrying: 'warn',
  missed: 'warn',
  unroutable: 'bad',
  failed: 'bad',
};
const prefix = byId<HTMLInputElement>('schedule-prefix');
const state = byId('schedule-state');
let cursor = '';
let next: string | undefined;

function describe(schedule: Schedule): Description {
  const { paused, lastRun, nextRunAt, queue, exchange, source, detail } = schedule;
  const outcome = 'lastResult' in schedule ? schedule.lastResult?.outcome : undefined;
  const details = [
    'at' in schedule ? `once, ${timeOf(schedule.at)}` : `${schedule.cron} (${schedule.timezone})`,
    'cron' in schedule && schedule.description,
    'cron' in schedule && schedule.warning,
    `to ${queue ?? exchange}`,
    'cron' in schedule && nextRunAt && `next ${timeOf(nextRunAt)}`,
    source === 'config' && 'in CONFIG_FILE',
    detail,
  ];
  if (paused || detail) return ['warn', paused ? 'paused' : 'late', details];
  if (lastRun) return [TONES[lastRun.status], lastRun.status, details];
  return [outcome ? (outcome === 'confirmed' ? 'good' : 'bad') : '', outcome ?? 'not run yet', details];
}

const showSchedules = panel<Schedule>('schedules', 'None.', describe, (name) => [
  element('a', { href: addressOf('schedules', name) }, name),
]);

const showRuns = panel<Schemas['Run'] & { name: string }>(
  'runs',
  'None yet.',
  ({ status, attempts, finishedAt, detail }) => [
    TONES[status],
    status,
    [attempts > 1 && `${attempts} attempts`, finishedAt && `ended ${timeOf(finishedAt)}`, detail],
  ],
  (name) => [element('b', {}, timeOf(name.slice(0, name.indexOf(' '))))],
);

export async function refreshSchedules(): Promise<void> {
  const { view, name } = currentRoute();
  const filter = view === 'schedules' ? { prefix: prefix.value, ...(cursor && { cursor }) } : {};
  const [schedules, runs] = await Promise.all([
    call((hopgate) => hopgate.schedules({ limit: view === 'schedules' ? 50 : 8, ...filter })),
    view === 'schedules' && name ? call((hopgate) => hopgate.schedule(name).runs({ limit: 50 })) : undefined,
  ]);
  if (currentRoute().view !== view || currentRoute().name !== name) return;
  showSchedules(schedules);
  next = schedules.ok ? schedules.body.next : undefined;
  byId('next-schedules').hidden = !next;
  byId('first-schedules').hidden = !cursor;
  const named = (run: Schemas['Run']): Schemas['Run'] & { name: string } => ({
    ...run,
    name: `${run.dueAt} ${run.messageId}`,
  });
  if (runs) showRuns(runs.ok ? { ok: true, body: { items: runs.body.items.map(named) } } : runs);
}

async function open(name: string): Promise<void> {
  const { ok, body } = await readSchedule(name);
  if (currentRoute().name !== name) return;
  const changeable = ok && body.source === 'api';
  fillForm(changeable ? body : undefined);
  byId('run-now').hidden = !ok;
  for (const id of ['pause', 'cancel']) byId(id).hidden = !changeable;
  byId('pause').textContent = ok && body.paused ? 'Resume' : 'Pause';
}

async function runNow(name: string): Promise<void> {
  const { ok, body } = await call((hopgate) => hopgate.schedule(name).run());
  say(state, ok ? TONES[body.status] : 'bad', ok ? `It ran: ${body.status}.` : describeProblem(body));
}

async function togglePause(name: string): Promise<void> {
  const { ok, body } = await call(async (hopgate) => {
    const saved = await hopgate.schedule(name).get();
    return hopgate.schedule(name).save({ ...saved, paused: !saved.paused } as ScheduleDefinition);
  });
  say(state, ok ? 'good' : 'bad', ok ? (body.paused ? 'Paused.' : 'Resumed.') : describeProblem(body));
  await open(name);
}

async function cancel(name: string): Promise<void> {
  if (!confirm(`Cancel ${name}, and delete its history?`)) return;
  const { ok, body } = await call((hopgate) => hopgate.schedule(name).cancel());
  if (!ok) return say(state, 'bad', describeProblem(body));
  const notice = body.cancelled
    ? `Cancelled ${name}.`
    : `Removed ${name}, but too late: its message was or may have been published.`;
  say(byId('schedules-note'), body.cancelled ? 'good' : 'warn', notice);
  location.hash = '#/schedules';
}

function goToPage(page = ''): void {
  cursor = page;
  void refreshSchedules();
}

for (const [id, act] of Object.entries({ 'run-now': runNow, pause: togglePause, cancel }))
  byId(id).addEventListener('click', () => void act(currentRoute().name ?? '').then(refreshSchedules));
byId('next-schedules').addEventListener('click', () => goToPage(next));
byId('first-schedules').addEventListener('click', () => goToPage());
prefix.addEventListener('input', () => goToPage());

onShowView(({ view, name }) => {
  const opened = view === 'schedules' ? name : undefined;
  byId('schedule').hidden = opened === undefined;
  byId('schedule-name').textContent = opened ?? '';
  showRuns({ ok: true, body: { items: [] } });
  say(state, '', '');
  clearVerdict();
  if (opened !== undefined) say(byId('schedules-note'), '', '');
  if (opened !== undefined) void open(opened);
  else fillForm();
  if (view !== 'queue') void refreshSchedules();
});
