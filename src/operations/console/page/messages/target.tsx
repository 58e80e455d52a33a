import type { VNode } from 'preact';
import { type Binding, Field, Select, TARGET_KINDS, type TargetKind } from '../ui/form.js';

export interface TargetValues {
  kind: TargetKind;
  target: string;
  routingKey: string;
}

/** The fields that say where a message goes. */
export function TargetFields({ label, bind }: { label: string; bind: (name: keyof TargetValues) => Binding }): VNode {
  const kind = bind('kind');
  return (
    <div class="row">
      <Select label="To" options={TARGET_KINDS} {...kind} />
      <Field label={label} list={`${kind.value}-names`} required {...bind('target')} />
      {kind.value === 'exchange' && <Field label="Routing key" {...bind('routingKey')} />}
    </div>
  );
}
