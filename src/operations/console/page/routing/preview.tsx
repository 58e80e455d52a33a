import type { VNode } from 'preact';
import { useState } from 'preact/hooks';
import { gateway, type Schemas } from '../api/connection.js';
import { parseHeaders } from '../messages/body.js';
import { Button, type Outcome, useAction, Verdict } from '../ui/action.js';
import { Field, useForm } from '../ui/form.js';
import { countOf } from '../ui/format.js';
import { Line, Lines, Panel } from '../ui/panel.js';
import { addressOf } from '../ui/route.js';

function outcomeOf(subject: string, { queues, hiddenQueues, subscribed, detail }: Schemas['Preview']): Outcome {
  const count = queues.length + hiddenQueues;
  const sentences = [
    `${subject} would reach ${detail ? 'at least ' : ''}${countOf(count, 'queue')}.`,
    hiddenQueues > 0 && `This key may not see ${hiddenQueues} of them.`,
    subscribed && 'A live subscription would receive it.',
    count === 0 && !subscribed && !detail && 'It would be unroutable.',
    detail,
  ];
  return [count > 0 && !detail ? 'good' : 'warn', sentences.filter(Boolean).join(' ')];
}

export function Preview(): VNode {
  const action = useAction();
  const { values, bind } = useForm({ exchange: '', routingKey: '', headers: '' });
  const [queues, setQueues] = useState<string[]>([]);
  const preview = async (): Promise<Outcome> => {
    const { exchange, routingKey, headers } = values;
    setQueues([]);
    const found = await gateway()
      .exchange(exchange)
      .preview({ routingKey, headers: parseHeaders(headers) });
    setQueues(found.queues);
    return outcomeOf(`A message to ${exchange} with the key “${routingKey}”`, found);
  };
  return (
    <Panel title="Test a routing key">
      <form>
        <div class="row">
          <Field label="Exchange" list="exchange-names" required {...bind('exchange')} />
          <Field label="Routing key" placeholder="order.created" {...bind('routingKey')} />
        </div>
        <div class="row">
          <Field label="Headers, as JSON" placeholder="For a headers exchange" {...bind('headers')} />
          <Button action={action} submits onPress={preview}>
            Show queues
          </Button>
        </div>
      </form>
      <Verdict outcome={action.outcome ?? ['', 'Nothing is published.']} />
      <Lines label="Reached queues">
        {queues.map((name) => (
          <Line key={name} title={<a href={addressOf('queues', name)}>{name}</a>} />
        ))}
      </Lines>
    </Panel>
  );
}
