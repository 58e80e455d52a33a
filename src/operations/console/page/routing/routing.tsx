import type { VNode } from 'preact';
import { useState } from 'preact/hooks';
import { useBroker } from '../api/broker-state.js';
import type { Schemas } from '../api/connection.js';
import { Panel, Shown } from '../ui/panel.js';
import { Bindings } from './bindings.js';
import { Bind, Declare } from './declare.js';
import { Preview } from './preview.js';

function Exchange({ name, type }: Schemas['ListedExchange']): VNode {
  const [isOpen, setOpen] = useState(false);
  return (
    <details onToggle={(event) => setOpen(event.currentTarget.open)}>
      <summary>
        <b>{name}</b> {type}
      </summary>
      {isOpen && (
        <div class="stack">
          <Bindings kind="exchange" name={name} />
        </div>
      )}
    </details>
  );
}

function exchangeList({ items, next }: Schemas['ExchangePage']): VNode {
  // The broker's built-in exchanges come last.
  const rank = ({ name }: Schemas['ListedExchange']): number => Number(name.startsWith('amq.'));
  return (
    <>
      <div class="columns">
        {items
          .toSorted((a, b) => rank(a) - rank(b))
          .map((exchange) => (
            <Exchange key={exchange.name} {...exchange} />
          ))}
      </div>
      <p class="note">These are the {next && `first ${items.length} `}exchanges that you may see.</p>
    </>
  );
}

export function Routing(): VNode {
  const { about, exchanges } = useBroker();
  return (
    <>
      <Declare kind="exchange" />
      <Declare kind="queue" />
      <Bind />
      {about?.hasManagementApi && <Preview />}
      {about?.hasManagementApi && (
        <Panel title="Exchanges" wide>
          <Shown reading={exchanges}>{exchangeList}</Shown>
        </Panel>
      )}
      {about?.hasManagementApi === false && (
        <p class="note wide">Set MANAGEMENT_URL to list exchanges and bindings, and to test a routing key.</p>
      )}
    </>
  );
}
