import type { VNode } from 'preact';
import { useAction } from '../ui/action.js';
import { countOf } from '../ui/format.js';
import { Panel } from '../ui/panel.js';
import { Rows, Search } from './browser.js';
import { type Browser, present, useBrowser } from './use-browser.js';

function summaryOf({ rows, messageId }: Browser): string {
  if (!rows) return 'Peeking leaves the messages in the queue, and the broker marks them as redelivered.';
  const count = countOf(present(rows).length, 'ready message');
  return `${messageId ? `Found ${count} with the id ${messageId}` : `Showing ${count} from the front`}. Leased and held messages are not included.`;
}

/** Peeks only at the user's request, because the messages are kept from workers meanwhile. */
export function Peek({ queue }: { queue: string }): VNode {
  const [browser, action] = [useBrowser(queue), useAction()];
  return (
    <Panel title="Messages">
      <Search browser={browser} action={action} label="Peek" />
      <p class="note" role="status">
        {summaryOf(browser)}
      </p>
      <Rows browser={browser} action={action} label="Peeked messages" mayHaveMessages />
    </Panel>
  );
}
