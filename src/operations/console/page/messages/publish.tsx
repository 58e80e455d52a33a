import type { VNode } from 'preact';
import { gateway, key, type Message } from '../api/connection.js';
import { Button, type Outcome, useAction, Verdict } from '../ui/action.js';
import { Field, useForm } from '../ui/form.js';
import { timeOf } from '../ui/format.js';
import { Panel } from '../ui/panel.js';
import { BodyFields, type BodyValues, parseBody, parseHeaders } from './body.js';
import { TargetFields, type TargetValues } from './target.js';

interface Values extends TargetValues, BodyValues {
  headers: string;
  delayMs: string;
}

const shellWord = (text: string): string => `'${text.replaceAll("'", "'\\''")}'`;

function messageOf(values: Values): Message {
  const { kind, routingKey, headers, delayMs } = values;
  return {
    routingKey: kind === 'exchange' ? routingKey : undefined,
    headers: parseHeaders(headers),
    delayMs: delayMs === '' ? undefined : Number(delayMs),
    ...parseBody(values),
  };
}

/** Returns undefined while the form has invalid JSON. */
function curlOf(values: Values): string | undefined {
  try {
    const url = new URL(`v1/${values.kind}s/${encodeURIComponent(values.target || 'NAME')}/publish`, location.href);
    const authorization = key.value === null ? '' : ' -H "Authorization: Bearer $API_KEY"';
    return `curl ${shellWord(url.href)}${authorization} \\\n  -d ${shellWord(JSON.stringify(messageOf(values)))}`;
  } catch {
    return undefined;
  }
}

async function publish(values: Values): Promise<Outcome> {
  const { kind, target, format, body } = values;
  // A JSON body is sent as text, which keeps it exactly as it was typed.
  const exact = format === 'json' && { body: body.trim(), encoding: 'text' as const, contentType: 'application/json' };
  const destination = gateway()[kind](target);
  const { messageId, deliverAt } = await destination.publish({ ...messageOf(values), ...exact });
  return [
    'good',
    `200 Confirmed for ${target}${deliverAt ? `, due ${timeOf(deliverAt)}` : ''}. Message id ${messageId}`,
  ];
}

export function Publish({ queue = '' }: { queue?: string }): VNode {
  const action = useAction();
  const { values, bind } = useForm<Values>({
    kind: 'queue',
    target: queue,
    routingKey: '',
    format: 'json',
    body: '{"hello": "world"}',
    headers: '',
    delayMs: '',
  });
  const curl = curlOf(values);
  return (
    <Panel title="Publish">
      <form>
        <TargetFields label="Name" bind={bind} />
        <BodyFields bind={bind} />
        <div class="row">
          <Field label="Headers, as JSON" placeholder='{"region": "eu"}' {...bind('headers')} />
          <Field label="Delay, ms" size="narrow" type="number" min={0} {...bind('delayMs')} />
          <Button action={action} submits primary onPress={() => publish(values)}>
            Publish
          </Button>
        </div>
      </form>
      <Verdict outcome={action.outcome} />
      {curl && (
        <pre tabIndex={0} aria-label="The same request as curl">
          {curl}
        </pre>
      )}
    </Panel>
  );
}
