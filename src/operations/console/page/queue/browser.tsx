import type { ComponentChildren, VNode } from 'preact';
import { gateway } from '../api/connection.js';
import { Message, Messages } from '../messages/message.js';
import { type Action, Button, type Outcome, Verdict } from '../ui/action.js';
import { confirm } from '../ui/confirm.js';
import { Field, useForm } from '../ui/form.js';
import { countOf } from '../ui/format.js';
import { type Browser, fingerprintsOf, present, type Row } from './use-browser.js';

export const tickedIn = ({ rows }: Browser): Row[] => present(rows).filter(({ isTicked }) => isTicked);

/**
 * Takes messages out of the browser's queue, and reports how many there really were.
 * @param rows the messages to take, or undefined for all that the queue has
 * @param fate a past participle, such as "Deleted"
 */
export async function takeOut(
  browser: Browser,
  rows: Row[] | undefined,
  fate: string,
  remove: (choice: { fingerprints?: string[] }) => Promise<number>,
): Promise<Outcome> {
  try {
    const count = await remove({ fingerprints: rows && fingerprintsOf(rows) });
    if (rows && count < rows.length)
      return [
        'warn',
        `${fate}: ${count} of ${rows.length}. The rest were not ready. If a worker holds one, it can come back.`,
      ];
    if (rows) browser.change(rows, { fate, isTicked: false });
    return ['good', `${fate}: ${countOf(count, 'message')}.`];
  } finally {
    await browser.update().catch(console.warn);
  }
}

interface BrowserProps {
  browser: Browser;
  action: Action;
}

export function Search({ browser, action, label }: BrowserProps & { label: string }): VNode {
  const { values, bind } = useForm({ messageId: '' });
  const search = async (): Promise<undefined> => {
    await browser.search(values.messageId.trim());
  };
  return (
    <form class="row">
      <Field label="Message id" placeholder="Any" {...bind('messageId')} />
      <Button action={action} submits onPress={search}>
        {values.messageId ? 'Find' : label}
      </Button>
    </form>
  );
}

function MoveForm({ browser, action }: BrowserProps): VNode {
  const { values, bind } = useForm({ to: '' });
  const [{ queue }, { to }, ticked] = [browser, values, tickedIn(browser)];
  const move = (rows?: Row[]): Promise<Outcome> =>
    takeOut(
      browser,
      rows,
      `Moved to ${to}`,
      async (choice) =>
        (
          await gateway()
            .queue(queue)
            .move({ to, ...choice })
        ).moved,
    );
  const moveAll = async (): Promise<Outcome | undefined> => {
    const consequence = `This includes the messages that are not shown. The consumers of ${to} will receive them.`;
    return (await confirm({ title: `Move every message from ${queue} to ${to}?`, consequence, verb: 'Move all' }))
      ? move()
      : undefined;
  };
  return (
    <form class="row">
      <Field label="Move to the queue" list="queue-names" {...bind('to')} />
      <Button action={action} submits disabled={!to || ticked.length === 0} onPress={() => move(ticked)}>
        Move ticked
      </Button>
      <Button action={action} disabled={!to} onPress={moveAll}>
        Move all
      </Button>
    </form>
  );
}

interface RowsProps extends BrowserProps {
  label: string;
  /** Shows the actions even without rows, because some queues can be emptied but not peeked at. */
  mayHaveMessages: boolean;
  /** More buttons for the ticked messages. */
  tools?: ComponentChildren;
  /** More controls for one message. */
  extra?: (row: Row) => ComponentChildren;
}

function Tick({
  label,
  isTicked,
  disabled,
  onTick,
}: {
  label: string;
  isTicked: boolean;
  disabled: boolean;
  onTick: (isTicked: boolean) => void;
}): VNode {
  return (
    <label class="tick">
      <input
        type="checkbox"
        checked={isTicked}
        disabled={disabled}
        onInput={(event) => onTick(event.currentTarget.checked)}
      />
      {label}
    </label>
  );
}

/** The peeked messages, with the actions on them. */
export function Rows({ browser, action, label, mayHaveMessages, tools, extra }: RowsProps): VNode {
  const { queue, rows = [] } = browser;
  const [live, ticked] = [present(rows), tickedIn(browser)];
  const purge = async (): Promise<Outcome | undefined> => {
    const title = `Delete ${countOf(ticked.length, 'message')} from ${queue}?`;
    if (!(await confirm({ title, consequence: 'This cannot be undone.', verb: `Delete ${ticked.length}` })))
      return undefined;
    return takeOut(browser, ticked, 'Deleted', async (choice) => (await gateway().queue(queue).purge(choice)).purged);
  };
  const heading = (row: Row): VNode => (
    <div class="heading">
      <Tick
        label={row.message.messageId ?? '(no id)'}
        isTicked={row.isTicked === true}
        disabled={row.fate !== undefined}
        onTick={(isTicked) => browser.change([row], { isTicked })}
      />
      {row.fate && <span class="pill">{row.fate}</span>}
    </div>
  );
  return (
    <>
      {(mayHaveMessages || rows.length > 0) && (
        <>
          <MoveForm browser={browser} action={action} />
          <div class="row">
            <Tick
              label="All shown"
              isTicked={live.length > 0 && ticked.length === live.length}
              disabled={live.length === 0}
              onTick={(isTicked) => browser.change(live, { isTicked })}
            />
            {tools}
            <Button action={action} disabled={ticked.length === 0} onPress={purge}>
              Delete ticked
            </Button>
          </div>
        </>
      )}
      <Messages label={label} tall>
        {rows.map((row) => (
          <Message key={row.id} delivery={row.message} isGone={row.fate !== undefined} before={heading(row)}>
            {extra?.(row)}
          </Message>
        ))}
      </Messages>
      <Verdict outcome={action.outcome} />
    </>
  );
}
