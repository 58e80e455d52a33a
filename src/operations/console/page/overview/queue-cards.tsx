import type { VNode } from 'preact';
import { useState } from 'preact/hooks';
import { useBroker } from '../api/broker-state.js';
import { type QueueFigures, type QueueList, waitingIn } from '../api/queues.js';
import { Chart } from '../ui/chart.js';
import { facts } from '../ui/format.js';
import { Panel, Shown } from '../ui/panel.js';
import { addressOf } from '../ui/route.js';

const MAX_SHOWN = 24;

function Card({ history, isPaused }: { history: QueueFigures[]; isPaused: boolean }): VNode {
  const { name, type, consumers, unacked, held } = history.at(-1) as QueueFigures;
  return (
    <li>
      <p>
        <a href={addressOf('queues', name)}>{name}</a> {isPaused && <span class="pill warn">paused</span>}
      </p>
      <p class="note">
        {facts(type, `${consumers} consuming`, `${unacked} unacked`, held && `${held} held for order`)}
      </p>
      <Chart kind="depth" unit="ready" samples={history.map(waitingIn)} />
      <Chart kind="work" unit="acks/s" samples={history.map(({ ackRate }) => ackRate)} />
    </li>
  );
}

export function QueueCards({ isPaused }: { isPaused: (queue: string) => boolean }): VNode {
  const { queues } = useBroker();
  const [filter, setFilter] = useState('');
  const cards = ({ histories, incomplete, detail }: QueueList): VNode => {
    const matching = [...histories].filter(([name]) => name.toLowerCase().includes(filter.toLowerCase()));
    const none = filter ? 'No name matches.' : !incomplete && 'No queues.';
    const more = matching.length > MAX_SHOWN && `${matching.length - MAX_SHOWN} more: use the filter.`;
    return (
      <>
        {matching.length > 0 && (
          <ul class="queues">
            {matching.slice(0, MAX_SHOWN).map(([name, history]) => (
              <Card key={name} history={history} isPaused={isPaused(name)} />
            ))}
          </ul>
        )}
        <p class="note">{[matching.length === 0 && none, more, incomplete, detail].filter(Boolean).join(' ')}</p>
      </>
    );
  };
  const search = (
    <input
      type="search"
      placeholder="Filter"
      aria-label="Filter queues"
      value={filter}
      onInput={(event) => setFilter(event.currentTarget.value)}
    />
  );
  const mayBeMissing = !queues.data || (queues.data.incomplete !== undefined && !queues.data.histories.has(filter));
  return (
    <Panel title="Queues" wide tools={search}>
      <Shown reading={queues}>{cards}</Shown>
      {filter && mayBeMissing && <a href={addressOf('queues', filter)}>Open the queue “{filter}”</a>}
    </Panel>
  );
}
