import type { VNode } from 'preact';
import { useEffect, useRef, useState } from 'preact/hooks';
import { useBroker } from '../api/broker-state.js';
import { describeProblem, gateway, hasCode, HopgateError, type Schemas } from '../api/connection.js';
import { DEAD } from '../api/queues.js';
import { current, type Reading, useReading } from '../api/reading.js';
import { Button, type Outcome, useAction } from '../ui/action.js';
import { confirm } from '../ui/confirm.js';
import { countOf } from '../ui/format.js';
import { Panel, Shown } from '../ui/panel.js';
import { Rows, Search, takeOut, tickedIn } from './browser.js';
import { Replay } from './replay.js';
import { type Browser, MAX_SHOWN, present, type Row, useBrowser } from './use-browser.js';

const MAX_REDRIVEN = 100_000;
const AFTER_PEEK_MS = 500;

/** Asks the broker, because the figures in the list of queues can be several seconds old. */
function useCount(dead: string): Reading<number> {
  const { queues } = useBroker();
  const list = current(queues);
  const listed = list?.histories.get(dead)?.at(-1);
  // Asking for a queue that does not exist leaves an error in the broker's log.
  const isAbsent = list !== undefined && !list.incomplete && !listed;
  const count = useReading(
    listed ? 1000 : 5000,
    !isAbsent &&
      (async (hopgate, signal) => {
        try {
          return (await hopgate.queue(dead).get({ signal })).ready;
        } catch (error) {
          if (hasCode(error, 'queue-not-found')) return 0;
          throw error;
        }
      }),
    listed ? 'listed' : '',
  );
  return isAbsent ? { ...queues, data: 0 } : count;
}

/** Peeks again when the count shows that the rows are out of date. Returns the problem if that has failed. */
function useUpdates(browser: Browser, reading: Reading<number>): string | undefined {
  const [problem, setProblem] = useState<string>();
  const lastCount = useRef(0);
  useEffect(() => {
    const count = current(reading);
    // A peek lowers the count while it holds the messages, and must not cause the next one.
    if (count === undefined || browser.messageId || (reading.at ?? 0) < browser.idleSince() + AFTER_PEEK_MS) return;
    const before = lastCount.current;
    lastCount.current = count;
    if (count === before || (count > before && present(browser.rows).length === MAX_SHOWN)) return;
    browser.update().catch((error: unknown) => {
      if (error instanceof HopgateError && error.transient) lastCount.current = NaN;
      setProblem(describeProblem(error));
    });
  }, [reading.at]);
  useEffect(() => setProblem(undefined), [browser.rows]);
  return problem;
}

function summaryOf({ queue, rows, messageId }: Browser, ready: number, unacked: number): string {
  const shown = present(rows).length;
  // The count is too low while a peek holds the messages.
  const count = Math.max(ready, shown);
  if (messageId) return `Found ${countOf(shown, 'dead letter')} with the id ${messageId}.`;
  if (count === 0)
    return unacked > 0
      ? `None is ready, but ${queue} had ${unacked} unacked at the last count.`
      : `No dead letters in ${queue}.`;
  return `${countOf(count, 'dead letter')} in ${queue}.${shown > 0 && shown < count ? ` These are the first ${shown}.` : ''}`;
}

/** @param queue the queue that the messages died in */
export function DeadLetters({ queue }: { queue: string }): VNode {
  const dead = queue + DEAD;
  const [browser, action, count] = [useBrowser(dead, true), useAction(), useCount(dead)];
  const unacked = useBroker().queues.data?.histories.get(dead)?.at(-1)?.unacked ?? 0;
  const problem = useUpdates(browser, count);
  const ticked = tickedIn(browser);
  const redrive = (rows?: Row[], edit?: Schemas['BodyEdit']): Promise<Outcome> =>
    takeOut(browser, rows, edit ? 'Replayed' : 'Redriven', async (choice) => {
      const { moved } = await gateway()
        .queue(queue)
        .redrive({ max: MAX_REDRIVEN, edit, ...choice });
      count.refresh();
      return moved;
    });
  const redriveAll = async (): Promise<Outcome | undefined> => {
    const limit =
      (count.data ?? 0) > MAX_REDRIVEN ? ` One redrive moves only the first ${MAX_REDRIVEN.toLocaleString()}.` : '';
    const consequence = `This includes those that are not shown. The reasons for their failures are not kept.${limit}`;
    const question = { title: `Send every dead letter back to ${queue}?`, consequence, verb: 'Redrive all' };
    return (await confirm(question)) ? redrive() : undefined;
  };
  const tools = (
    <>
      <Button action={action} disabled={ticked.length === 0} onPress={() => redrive(ticked)}>
        Redrive ticked
      </Button>
      <Button action={action} onPress={redriveAll}>
        Redrive all
      </Button>
    </>
  );
  return (
    <Panel title="Dead letters">
      <Search browser={browser} action={action} label="Refresh" />
      <Shown reading={count}>
        {(ready) => (
          <p class="note" role="status">
            {summaryOf(browser, ready, unacked)}
          </p>
        )}
      </Shown>
      {problem && <p class="note bad">{problem}</p>}
      <Rows
        browser={browser}
        action={action}
        label="Dead messages"
        mayHaveMessages={Boolean(count.data)}
        tools={tools}
        extra={(row) => <Replay row={row} queue={queue} onReplay={(edit) => redrive([row], edit)} />}
      />
    </Panel>
  );
}
