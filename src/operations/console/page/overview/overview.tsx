import type { VNode } from 'preact';
import { useState } from 'preact/hooks';
import { useBroker } from '../api/broker-state.js';
import { gateway } from '../api/connection.js';
import { byLabel, type Scrape, scrape, seriesOf } from '../api/metrics.js';
import { current, useReading } from '../api/reading.js';
import { SomeSchedules } from '../jobs/schedule-list.js';
import { IncomingWebhooks, Webhooks } from '../jobs/webhooks.js';
import { Publish } from '../messages/publish.js';
import { Pull } from '../messages/pull.js';
import { Tail } from '../messages/tail.js';
import { Button, type Outcome, useAction, Verdict } from '../ui/action.js';
import { Panel } from '../ui/panel.js';
import { DeadQueues } from './dead-queues.js';
import { QueueCards } from './queue-cards.js';
import { Traffic } from './traffic.js';

const FIRST_QUEUE = 'hello';

function Welcome({ onStart }: { onStart: () => void }): VNode {
  const action = useAction();
  const create = async (): Promise<Outcome> => {
    onStart();
    await gateway().queue(FIRST_QUEUE).declare();
    return ['good', 'The queue exists, and the forms below are filled in.'];
  };
  return (
    <Panel title="Send your first message" wide>
      <ol class="steps">
        <li>
          <Button action={action} primary onPress={create}>
            Create the queue “{FIRST_QUEUE}”
          </Button>{' '}
          or <a href="#/routing">declare your own queues and exchanges</a>.
        </li>
        <li>
          Press <b>Publish</b>. The broker confirms the message.
        </li>
        <li>
          Press <b>Pull</b> to lease it, then <b>Ack</b> to finish it.
        </li>
      </ol>
      <Verdict outcome={action.outcome} />
    </Panel>
  );
}

export function Overview(): VNode {
  const { about, queues } = useBroker();
  const canMonitor = about?.canMonitor === true;
  const scraped = useReading<Scrape[]>(2000, canMonitor && about.hasManagementApi && scrape);
  const metrics = about?.hasManagementApi ? scraped : { ...queues, data: queues.data?.scrapes };
  const paused = byLabel(seriesOf(current(metrics)?.slice(-1) ?? [], 'hopgate_queue_paused'), 'queue');
  // The guide stays once it is started, because its later steps come after the first queue exists.
  const [isGuided, setGuided] = useState(false);
  const queue = isGuided ? FIRST_QUEUE : undefined;
  return (
    <>
      {(isGuided || (about?.seesAllQueues && current(queues)?.histories.size === 0)) && (
        <Welcome onStart={() => setGuided(true)} />
      )}
      <QueueCards isPaused={(name) => Boolean(paused.get(name)?.value)} />
      <DeadQueues />
      {canMonitor && <Traffic metrics={metrics} />}
      <Publish queue={queue} />
      <Pull queue={queue} />
      <Tail />
      {about && <SomeSchedules />}
      {canMonitor && <Webhooks />}
      {canMonitor && <IncomingWebhooks />}
    </>
  );
}
