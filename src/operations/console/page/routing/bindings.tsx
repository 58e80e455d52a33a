import type { VNode } from 'preact';
import { gateway, type Schemas } from '../api/connection.js';
import { useReading } from '../api/reading.js';
import { Button, type Outcome, useAction, Verdict } from '../ui/action.js';
import { confirm } from '../ui/confirm.js';
import type { TargetKind } from '../ui/form.js';
import { facts } from '../ui/format.js';
import { Line, Lines, Shown } from '../ui/panel.js';

type Binding = Schemas['ListedBinding'];

/** The bindings that lead to a queue or an exchange. */
export function Bindings({ kind, name }: { kind: TargetKind; name: string }): VNode {
  const action = useAction();
  const bindings = useReading(5000, (hopgate, signal) => hopgate[kind](name).bindings({ signal }), `${kind} ${name}`);
  const unbind = async (binding: Binding): Promise<Outcome | undefined> => {
    const { source, routingKey } = binding;
    const consequence = `Messages that match only “${routingKey}” will no longer reach ${name}.`;
    if (!(await confirm({ title: `Unbind ${name} from ${source}?`, consequence, verb: 'Unbind' }))) return undefined;
    await gateway()[kind](name).unbind(binding);
    // The broker also reports success if JSON has changed the type of an argument, and no binding matched.
    const { items } = await gateway()[kind](name).bindings();
    bindings.refresh();
    if (items.some((each) => JSON.stringify(each) === JSON.stringify(binding)))
      return ['warn', 'The binding is still there. Remove it with the client that created it.'];
    return ['good', `Unbound from ${source}.`];
  };
  const line = (binding: Binding): VNode => {
    const { source, routingKey, arguments: table } = binding;
    const note = facts(routingKey || '(no key)', Object.keys(table).length > 0 && JSON.stringify(table));
    return (
      <Line key={JSON.stringify(binding)} title={source} note={note}>
        <Button action={action} onPress={() => unbind(binding)}>
          Unbind
        </Button>
      </Line>
    );
  };
  return (
    <>
      <h3>Bindings</h3>
      <Shown reading={bindings}>
        {({ items }) => (
          <Lines label="Bindings" empty={`None. The ${kind} receives only messages that are published to it by name.`}>
            {items.map(line)}
          </Lines>
        )}
      </Shown>
      <Verdict outcome={action.outcome} />
    </>
  );
}
