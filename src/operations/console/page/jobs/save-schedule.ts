import { describeProblem, gateway, type Schedule, type ScheduleDefinition } from '../api/connection.js';
import type { Outcome } from '../ui/action.js';
import { confirm } from '../ui/confirm.js';
import { inZone } from './schedule-times.js';
import { definitionOf, type ScheduleValues } from './schedule-values.js';

const keepsTime = ({ at }: ScheduleDefinition, stored?: Schedule): boolean =>
  stored !== undefined && 'at' in stored && stored.at === at;

const isPast = ({ at = '' }: ScheduleDefinition): boolean => Date.parse(at) <= Date.now();

async function confirmPastTime(definition: ScheduleDefinition, stored?: Schedule): Promise<boolean> {
  const { at = '', displayTimezone, paused } = definition;
  if (!isPast(definition)) return true;
  // Saving a finished one-off again retries it, but only if it has published nothing.
  const hasFailed = ['missed', 'unroutable', 'failed'].includes(stored?.lastRun?.status ?? '');
  if (keepsTime(definition, stored) && !hasFailed) return true;
  return confirm({
    title: `${inZone(new Date(at), displayTimezone)} is in the past`,
    consequence: `The message ${keepsTime(definition, stored) ? 'may' : 'will'} be published ${paused ? 'when you resume the schedule' : 'immediately'}.`,
    verb: 'Save anyway',
  });
}

/** The API has no rename. The new schedule is paused until the old one is gone, so that no tick fires under both. */
async function rename(stored: Schedule, name: string, definition: ScheduleDefinition): Promise<Outcome> {
  const hopgate = gateway();
  await hopgate.schedule(name).create({ ...definition, paused: true });
  let step = `${stored.name} may still exist`;
  try {
    const { cancelled } = await hopgate.schedule(stored.name).cancel();
    if (!cancelled && keepsTime(definition, stored) && isPast(definition))
      return ['warn', 'Renamed. It stays paused, because it has already run. Resuming would publish it again.'];
    step = `${stored.name} is deleted`;
    if (!definition.paused) await hopgate.schedule(name).resume();
    return ['good', `Renamed from ${stored.name}.`];
  } catch (error) {
    return ['bad', `${name} is saved but may still be paused, and ${step}. ${describeProblem(error)}`];
  }
}

/**
 * Returns undefined if the user has declined.
 * @param opened the name of the schedule that is being changed, or undefined for a new one
 */
export async function saveSchedule(
  name: string,
  edits: Partial<ScheduleValues>,
  opened?: string,
): Promise<Outcome | undefined> {
  const read = async (): Promise<Schedule | undefined> =>
    opened === undefined ? undefined : gateway().schedule(opened).get();
  const shown = await read();
  if (!(await confirmPastTime(definitionOf(edits, shown), shown))) return undefined;
  const consequence = 'Its history of runs is deleted, and its message ids will start with the new name.';
  if (
    shown &&
    name !== opened &&
    !(await confirm({ title: `Rename ${opened} to ${name}?`, consequence, verb: 'Rename' }))
  )
    return undefined;
  // Someone else may have paused or changed the schedule while a question was open.
  const stored = await read();
  const definition = definitionOf(edits, stored);
  if (stored && name !== opened) return rename(stored, name, definition);
  const { paused } = await gateway().schedule(name)[stored ? 'save' : 'create'](definition);
  return ['good', paused ? 'Saved. It is still paused.' : 'Saved.'];
}
