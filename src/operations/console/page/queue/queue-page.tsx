import type { VNode } from 'preact';
import { useRef } from 'preact/hooks';
import { useBroker } from '../api/broker-state.js';
import { DEAD, type QueueFigures, waitingIn, withSample } from '../api/queues.js';
import { useReading } from '../api/reading.js';
import { Publish } from '../messages/publish.js';
import { Pull } from '../messages/pull.js';
import { Tail } from '../messages/tail.js';
import { Bindings } from '../routing/bindings.js';
import { Chart } from '../ui/chart.js';
import { Panel, Shown } from '../ui/panel.js';
import { Controls } from './controls.js';
import { DeadLetters } from './dead-letters.js';
import { Peek } from './peek.js';

function charts(history: QueueFigures[]): VNode {
  const of = (field: 'held' | 'unacked' | 'ackRate' | 'consumers'): (number | undefined)[] =>
    history.map((sample) => sample[field]);
  return (
    <div class="charts">
      <Chart kind="depth" unit="ready" samples={history.map(waitingIn)} />
      <Chart kind="depth" unit="held for order" samples={of('held')} />
      <Chart kind="depth" unit="unacked" samples={of('unacked')} />
      <Chart kind="work" unit="acks/s" samples={of('ackRate')} />
      <Chart kind="work" unit="consuming" samples={of('consumers')} />
    </div>
  );
}

export function QueuePage({ queue }: { queue: string }): VNode {
  const { about, queues } = useBroker();
  const listed = queues.data?.histories.get(queue);
  // The list is read anew after a change of key. The panels must stay meanwhile, or they would lose the user's edits.
  const seen = useRef<{ type?: string }>(undefined);
  if (queues.data ?? queues.problem) seen.current = { type: listed?.at(-1)?.type ?? seen.current?.type };
  const isLoading = !seen.current;
  const direct = useReading<QueueFigures[]>(
    1000,
    !listed &&
      !isLoading &&
      (async (hopgate, signal, history) => withSample(history, await hopgate.queue(queue).get({ signal }))),
  );
  const type = seen.current?.type;
  const [isStream, isDead] = [type === 'stream', queue.endsWith(DEAD) && queue !== DEAD];
  const isQueue = !isStream && !isLoading;
  return (
    <>
      <Panel title={queue} wide tools={<p class="note">{type}</p>}>
        <Shown reading={listed ? { ...queues, data: listed } : direct}>{charts}</Shown>
        {isQueue && <Controls queue={queue} />}
        {about?.hasManagementApi && <Bindings kind="queue" name={queue} />}
      </Panel>
      {isQueue && !isDead && <Peek queue={queue} />}
      {isQueue && <DeadLetters queue={isDead ? queue.slice(0, -DEAD.length) : queue} />}
      {!isLoading && <Publish queue={queue} />}
      {isQueue && <Pull queue={queue} />}
      {isStream && <Tail stream={queue} />}
    </>
  );
}
