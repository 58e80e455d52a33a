import type { VNode } from 'preact';
import { useBroker } from '../api/broker-state.js';
import { gateway, type Schedule, type Schemas } from '../api/connection.js';
import { type Reading, useReading } from '../api/reading.js';
import { Button, type Outcome, useAction, Verdict } from '../ui/action.js';
import { confirm } from '../ui/confirm.js';
import { facts, timeOf } from '../ui/format.js';
import { Line, Lines, Panel, Shown } from '../ui/panel.js';
import { describe, pillOf, RUN_TONES } from './schedule-list.js';

interface RunsProps {
  name: string;
  schedule: Reading<Schedule>;
  onDeleted: (outcome: Outcome) => void;
}

function runLine({ dueAt, messageId, status, attempts, finishedAt, detail }: Schemas['Run']): VNode {
  const note = facts(attempts > 1 && `${attempts} attempts`, finishedAt && `ended ${timeOf(finishedAt)}`, detail);
  return <Line key={messageId} title={timeOf(dueAt)} pill={[RUN_TONES[status], status]} note={note} />;
}

/** Whether a one-off has yet to run. A paused schedule has no `nextRunAt`. */
const isPending = (schedule: Schedule): boolean =>
  'at' in schedule && (schedule.nextRunAt !== undefined || (schedule.paused && !schedule.lastRun));

export function ScheduleRuns({ name, schedule, onDeleted }: RunsProps): VNode {
  const [{ about }, action] = [useBroker(), useAction()];
  const hasRuns = about?.hasDatabase === true && schedule.data !== undefined;
  const runs = useReading(1000, hasRuns && ((hopgate, signal) => hopgate.schedule(name).runs({ limit: 50, signal })));

  const runNow = async (): Promise<Outcome> => {
    const { status } = await gateway().schedule(name).run();
    runs.refresh();
    return [RUN_TONES[status], `It ran: ${status}.`];
  };
  const toggle = async (shown: Schedule): Promise<Outcome | undefined> => {
    const isOverdue = shown.paused && 'at' in shown && Date.parse(shown.at) < Date.now() && isPending(shown);
    const question = {
      title: `The time of ${name} has passed`,
      consequence: 'The message will be published immediately.',
      verb: 'Resume',
    };
    if (isOverdue && !(await confirm(question))) return undefined;
    await gateway().schedule(name)[shown.paused ? 'resume' : 'pause']();
    schedule.refresh();
    return ['good', shown.paused ? 'Resumed.' : 'Paused.'];
  };
  const remove = async (shown: Schedule): Promise<undefined> => {
    const consequence = 'It will not run again, and its history is deleted. This cannot be undone.';
    if (!(await confirm({ title: `Delete ${name}?`, consequence, verb: 'Delete' }))) return;
    const { cancelled } = await gateway().schedule(name).cancel();
    if (cancelled) onDeleted(['good', `Deleted ${name}.${'at' in shown ? ' Its message was never published.' : ''}`]);
    else onDeleted(['warn', `Deleted ${name}. Its message was or may have been published.`]);
  };

  const summary = (shown: Schedule): VNode => (
    <div class="heading">
      <span class={`pill ${pillOf(shown)[0]}`}>{pillOf(shown)[1]}</span>
      <p class="note">{describe(shown)}</p>
    </div>
  );
  const shown = schedule.data;
  const buttons = shown && (
    <div class="row">
      <Button action={action} onPress={runNow}>
        Run now
      </Button>
      {shown.source === 'api' && (
        <>
          <Button action={action} onPress={() => toggle(shown)}>
            {shown.paused ? 'Resume' : 'Pause'}
          </Button>
          <Button action={action} onPress={() => remove(shown)}>
            Delete
          </Button>
        </>
      )}
    </div>
  );
  return (
    <Panel title={name} wide tools={buttons}>
      <Shown reading={schedule}>{summary}</Shown>
      <Verdict outcome={action.outcome} />
      {hasRuns && (
        <>
          <h3>Runs</h3>
          <Shown reading={runs}>
            {({ items }) => (
              <div class="short" tabIndex={0} role="group" aria-label="The newest runs">
                <Lines label="Runs" empty="None yet.">
                  {items.map(runLine)}
                </Lines>
              </div>
            )}
          </Shown>
        </>
      )}
    </Panel>
  );
}
