import type { VNode } from 'preact';
import { useState } from 'preact/hooks';
import type { Delivery, Schemas } from '../api/connection.js';
import { BodyFields, type BodyValues, bodyValuesOf, parseBody } from '../messages/body.js';
import { Button, type Outcome, useAction, Verdict } from '../ui/action.js';
import { confirm } from '../ui/confirm.js';
import { useForm } from '../ui/form.js';
import type { Row } from './use-browser.js';

const CONTENT_TYPES = { json: 'application/json', text: 'text/plain; charset=utf-8', base64: undefined };

interface ReplayProps {
  row: Row;
  queue: string;
  onReplay: (edit: Schemas['BodyEdit']) => Promise<Outcome>;
}

/** Broken JSON is delivered as text. It is edited as JSON, so that it cannot be replayed until it is valid. */
function valuesOf(message: Delivery): BodyValues {
  const values = bodyValuesOf(message);
  return values.format === 'text' && /[/+]json\b/i.test(message.contentType ?? '')
    ? { ...values, format: 'json' }
    : values;
}

function Editor({ row: { message, fate }, queue, onReplay }: ReplayProps): VNode {
  const [original] = useState(() => valuesOf(message));
  const [{ values, bind }, action] = [useForm(original), useAction()];
  const replay = async (): Promise<Outcome | undefined> => {
    const { format, body } = values;
    parseBody(values);
    const consequence = 'The dead letter is removed, and its original body is not kept.';
    if (!(await confirm({ title: `Send the edited message to ${queue}?`, consequence, verb: 'Replay' })))
      return undefined;
    const contentType = format === original.format ? undefined : CONTENT_TYPES[format];
    return onReplay({ body, encoding: format === 'base64' ? format : 'text', contentType });
  };
  return (
    <form>
      <BodyFields bind={bind} />
      <div class="row">
        <Button action={action} submits primary disabled={fate !== undefined} onPress={replay}>
          Replay
        </Button>
      </div>
      <Verdict outcome={action.outcome} />
    </form>
  );
}

export function Replay(props: ReplayProps): VNode {
  const [wasOpened, setOpened] = useState(false);
  return (
    <details onToggle={() => setOpened(true)}>
      <summary>Edit and replay</summary>
      {wasOpened && <Editor {...props} />}
    </details>
  );
}
