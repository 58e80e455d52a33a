import type { VNode } from 'preact';
import { useState } from 'preact/hooks';
import { useBroker } from '../api/broker-state.js';
import { gateway, type Schemas } from '../api/connection.js';
import { DEAD, latestOf, type QueueList } from '../api/queues.js';
import { useReading } from '../api/reading.js';
import { Message, Messages } from '../messages/message.js';
import { Button, type Outcome, useAction, Verdict } from '../ui/action.js';
import { Line, Lines, Panel, Shown } from '../ui/panel.js';
import { addressOf } from '../ui/route.js';

function deadLines(list: QueueList): VNode {
  const lines = latestOf(list).flatMap(({ name, ready, unacked = 0 }) => {
    // A message that is being peeked at counts as unacked.
    const count = ready + unacked;
    if (!name.endsWith(DEAD) || count === 0) return [];
    const link = <a href={addressOf('queues', name.slice(0, -DEAD.length))}>{name}</a>;
    return <Line key={name} title={link} pill={['bad', `${count} dead`]} />;
  });
  return (
    <>
      <Lines label="Dead queues" empty={list.incomplete ? undefined : 'No dead letters at the broker’s last count.'}>
        {lines}
      </Lines>
      {list.incomplete && (
        <p class="note warn">
          Not every queue is listed, so there may be {lines.length > 0 ? 'more ' : ''}dead letters. A queue’s own page
          shows them.
        </p>
      )}
    </>
  );
}

function Delays(): VNode {
  const action = useAction();
  const delays = useReading(5000, (hopgate, signal) => hopgate.delays({ signal }));
  const [messages, setMessages] = useState<Schemas['UndeliverableMessage'][]>([]);
  const show = async (): Promise<undefined> => {
    setMessages((await gateway().peekUndeliverable()).messages);
  };
  const redrive = async (): Promise<Outcome> => {
    const { moved, refused } = await gateway().redriveUndeliverable();
    setMessages([]);
    delays.refresh();
    return [refused > 0 ? 'warn' : 'good', `Redrove ${moved}. ${refused} are still undeliverable.`];
  };
  return (
    <>
      <h3>Delays</h3>
      <Shown reading={delays}>
        {({ waiting, undeliverable }) => (
          <div class="heading">
            <p class={undeliverable > 0 ? 'bad' : 'note'}>
              {waiting} waiting, {undeliverable} undeliverable
            </p>
            {undeliverable > 0 && (
              <div class="row">
                <Button action={action} onPress={show}>
                  Show
                </Button>
                <Button action={action} onPress={redrive}>
                  Redrive
                </Button>
              </div>
            )}
          </div>
        )}
      </Shown>
      <Verdict outcome={action.outcome} />
      <Messages label="Undeliverable messages">
        {messages.map((message) => (
          <Message delivery={message}>
            <p class="bad">{message.reason}</p>
          </Message>
        ))}
      </Messages>
    </>
  );
}

export function DeadQueues(): VNode {
  const { about, queues } = useBroker();
  return (
    <Panel title="Dead letters">
      <Shown reading={queues}>{deadLines}</Shown>
      {about?.canMonitor && <Delays />}
    </Panel>
  );
}
