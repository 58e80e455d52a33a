import type { VNode } from 'preact';
import { useState } from 'preact/hooks';
import { Button, useAction, Verdict } from '../ui/action.js';
import { Field, Select, useForm } from '../ui/form.js';
import { Panel } from '../ui/panel.js';
import { Message, Messages } from './message.js';
import { type TailSource, useTail } from './use-tail.js';

export function Tail({ stream }: { stream?: string }): VNode {
  const action = useAction();
  const { values, bind } = useForm<TailSource>({
    kind: stream ? 'stream' : 'exchange',
    name: stream ?? '',
    pattern: '',
  });
  const [source, setSource] = useState<TailSource>();
  const { messages, status, hasFailed } = useTail(source);
  const isRunning = source !== undefined && !hasFailed;
  const toggle = (): Promise<undefined> => {
    setSource(isRunning ? undefined : values);
    return Promise.resolve(undefined);
  };
  return (
    <Panel title="Live tail" wide={!stream}>
      <form class="row">
        <Select
          label="Of"
          options={{ exchange: 'Exchange', stream: 'Stream' }}
          disabled={isRunning}
          {...bind('kind')}
        />
        <Field label="Name" list={`${values.kind}-names`} required disabled={isRunning} {...bind('name')} />
        <Field label="Key pattern" placeholder="#" disabled={isRunning} {...bind('pattern')} />
        <Button action={action} submits onPress={toggle}>
          {isRunning ? 'Stop' : 'Start'}
        </Button>
      </form>
      {values.kind === 'exchange' && (
        <p class="warn" role="note">
          Tailing an exchange binds a queue to it, until you stop or leave this page. Matching messages then count as
          routed. They skip the alternate exchange, and their publishers get no unroutable error.
        </p>
      )}
      <Verdict outcome={status} />
      <Messages label="Latest messages">
        {messages.map(({ id, delivery }) => (
          <Message key={id} delivery={delivery} />
        ))}
      </Messages>
    </Panel>
  );
}
