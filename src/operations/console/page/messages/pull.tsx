import type { VNode } from 'preact';
import { useEffect, useRef, useState } from 'preact/hooks';
import { gateway, hasCode, type LeasedDelivery } from '../api/connection.js';
import { Button, type Outcome, useAction, Verdict } from '../ui/action.js';
import { confirm } from '../ui/confirm.js';
import { Field, useForm } from '../ui/form.js';
import { countOf, timeOf } from '../ui/format.js';
import { Panel } from '../ui/panel.js';
import { Message } from './message.js';

const MAX_PER_PULL = 50;
const MAX_SHOWN = 100;

const SETTLEMENTS = {
  ack: {
    label: 'Ack',
    consequence: 'The message leaves the queue as if it had been processed. No worker receives it.',
  },
  nack: { label: 'Nack', consequence: undefined },
  retry: { label: 'Retry', consequence: undefined },
  reject: {
    label: 'Reject',
    consequence: 'The broker discards the message, unless the queue has a dead-letter exchange.',
  },
};
type Settlement = keyof typeof SETTLEMENTS;

const DONE: Record<string, string> = {
  ack: 'Acked.',
  nack: 'Returned to the queue.',
  reject: 'Rejected.',
  retried: 'It will be delivered again after a delay.',
  dead: 'That was the last attempt. It is in the dead queue.',
};

interface Lease {
  queue: string;
  delivery: LeasedDelivery;
  isOver?: boolean;
}

/** Returns messages at once, so that workers do not have to wait for their leases to end. */
function giveBack(leases: Lease[]): void {
  const open = leases.filter(({ isOver }) => !isOver);
  for (const queue of new Set(open.map((lease) => lease.queue))) {
    const deliveries = open.filter((lease) => lease.queue === queue).map(({ delivery }) => delivery);
    gateway().queue(queue).nack(deliveries).catch(console.warn);
  }
}

/** A settled message keeps its place and its buttons, so that the next one never moves under the pointer. */
function LeasedMessage({ lease, onOver }: { lease: Lease; onOver: () => void }): VNode {
  const { queue, delivery, isOver } = lease;
  const action = useAction();
  const settle = async (settlement: Settlement): Promise<Outcome | undefined> => {
    const { label: verb, consequence } = SETTLEMENTS[settlement];
    if (consequence && !(await confirm({ title: `${verb} this message from ${queue}?`, consequence, verb })))
      return undefined;
    try {
      const options = settlement === 'retry' ? { reason: 'Retried from the console' } : {};
      const [result] = await gateway().queue(queue)[settlement](delivery, options);
      onOver();
      return ['good', DONE[result?.outcome ?? settlement] ?? ''];
    } catch (error) {
      if (hasCode(error, 'lease-lost')) onOver();
      throw error;
    }
  };
  return (
    <Message delivery={delivery} isGone={isOver}>
      <div class="row">
        {Object.entries(SETTLEMENTS).map(([settlement, { label }]) => (
          <Button action={action} disabled={isOver} onPress={() => settle(settlement as Settlement)}>
            {label}
          </Button>
        ))}
      </div>
      <Verdict outcome={action.outcome ?? ['', `From ${queue}, leased until ${timeOf(delivery.leaseExpiresAt)}`]} />
    </Message>
  );
}

export function Pull({ queue: defaultQueue = '' }: { queue?: string }): VNode {
  const action = useAction();
  const { values, bind } = useForm({ queue: defaultQueue, max: '1' });
  const [leases, setLeases] = useState<Lease[]>([]);
  const panel = useRef({ leases, isClosed: false });
  panel.current.leases = leases;
  useEffect(
    () => () => {
      panel.current.isClosed = true;
      giveBack(panel.current.leases);
    },
    [],
  );

  const pull = async (): Promise<Outcome> => {
    const { queue, max } = values;
    const { messages } = await gateway()
      .queue(queue)
      .pull({ max: Number(max), waitMs: 2000 });
    const pulled = messages.map((delivery) => ({ queue, delivery }));
    if (panel.current.isClosed) giveBack(pulled);
    if (pulled.length === 0)
      return ['', `${queue} handed out nothing. It is empty, paused or held back by its controls.`];
    const all = [...pulled, ...panel.current.leases.filter(({ isOver }) => !isOver)];
    giveBack(all.splice(MAX_SHOWN));
    setLeases(all);
    return ['', `Leased ${countOf(pulled.length, 'message')}. Leaving this page returns those that are not settled.`];
  };
  const end = ({ delivery }: Lease): void =>
    setLeases((all) => all.map((lease) => (lease.delivery === delivery ? { ...lease, isOver: true } : lease)));

  return (
    <Panel title="Pull">
      <form class="row">
        <Field label="Queue" list="queue-names" required {...bind('queue')} />
        <Field label="At most" size="narrow" type="number" min={1} max={MAX_PER_PULL} required {...bind('max')} />
        <Button action={action} submits onPress={pull}>
          Pull
        </Button>
      </form>
      <Verdict outcome={action.outcome} />
      {leases.length > 0 && (
        <ol class="messages whole" aria-label="Pulled messages">
          {leases.map((lease) => (
            <LeasedMessage key={lease.delivery.receipt} lease={lease} onOver={() => end(lease)} />
          ))}
        </ol>
      )}
    </Panel>
  );
}
