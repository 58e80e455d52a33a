import type { VNode } from 'preact';
import { useBroker } from '../api/broker-state.js';
import { gateway, type Schemas } from '../api/connection.js';
import { parseHeaders } from '../messages/body.js';
import { Button, type Outcome, useAction, Verdict } from '../ui/action.js';
import { Field, Select, TARGET_KINDS, type TargetKind, useForm } from '../ui/form.js';
import { Panel } from '../ui/panel.js';

const TYPES = {
  queue: { '': 'Default', classic: 'Classic', quorum: 'Quorum', stream: 'Stream' },
  exchange: { topic: 'Topic', direct: 'Direct', fanout: 'Fanout', headers: 'Headers' },
};

export function Declare({ kind }: { kind: TargetKind }): VNode {
  const [{ exchanges }, action] = [useBroker(), useAction()];
  const { values, bind } = useForm({ name: '', type: kind === 'queue' ? '' : 'topic' });
  const declare = async (): Promise<Outcome> => {
    const type = (values.type || undefined) as Schemas['QueueRequest']['type'];
    await gateway()[kind](values.name).declare({ type });
    exchanges.refresh();
    return ['good', `The ${kind} ${values.name} exists.`];
  };
  return (
    <Panel title={kind === 'queue' ? 'Declare a queue' : 'Declare an exchange'}>
      <form class="row">
        <Field label="Name" required {...bind('name')} />
        <Select label="Type" options={TYPES[kind]} {...bind('type')} />
        <Button action={action} submits primary onPress={declare}>
          Declare
        </Button>
      </form>
      <Verdict outcome={action.outcome} />
    </Panel>
  );
}

interface BindValues extends Record<'source' | 'routingKey' | 'headers' | 'target', string> {
  kind: TargetKind;
}

export function Bind(): VNode {
  const action = useAction();
  const { values, bind } = useForm<BindValues>({ source: '', routingKey: '', headers: '', kind: 'queue', target: '' });
  const create = async (): Promise<Outcome> => {
    const { source, routingKey, headers, kind, target } = values;
    const destination = gateway()[kind](target);
    await destination.bind({ source, routingKey, arguments: parseHeaders(headers) });
    return ['good', `Bound ${target} to ${source}, with ${routingKey ? `the key ${routingKey}` : 'an empty key'}.`];
  };
  return (
    <Panel title="Bind">
      <form>
        <div class="row">
          <Field label="From the exchange" list="exchange-names" required {...bind('source')} />
          <Field label="Key or pattern" placeholder="order.*" {...bind('routingKey')} />
          <Field label="Headers, as JSON" placeholder="Optional" {...bind('headers')} />
        </div>
        <div class="row">
          <Select label="To" options={TARGET_KINDS} {...bind('kind')} />
          <Field label="Name" list={`${values.kind}-names`} required {...bind('target')} />
          <Button action={action} submits primary onPress={create}>
            Bind
          </Button>
        </div>
      </form>
      <Verdict outcome={action.outcome} />
    </Panel>
  );
}
