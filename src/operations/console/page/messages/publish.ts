import type { Message } from '../../client.js';
import { call, describeProblem, hasKey, parseExactly } from '../api/api.js';
import { byId, type Form, onSubmit, say, timeOf } from '../ui/dom.js';

const form = byId<Form<'kind' | 'target' | 'routingKey' | 'body' | 'headers' | 'delayMs'>>('publish');
const RETRY_ADVICE = { no: 'It was not published, so it is safe to send again.', maybe: 'It may have been published.' };
const shellWord = (text: string): string => `'${text.replaceAll("'", "'\\''")}'`;

/** Returns valid JSON as it was typed, and encodes any other text as a JSON string. */
function asJson(text: string): string {
  try {
    JSON.parse(text);
    return text.trim();
  } catch {
    return JSON.stringify(text);
  }
}

function request(): { path: string; json: string } {
  const { kind, target, routingKey, body, headers, delayMs } = form.elements;
  const members = [
    !routingKey.disabled && `"routingKey":${JSON.stringify(routingKey.value)}`,
    headers.value.trim() && `"headers":${asJson(headers.value)}`,
    delayMs.value && `"delayMs":${Number(delayMs.value)}`,
    `"body":${asJson(body.value)}`,
  ];
  return {
    path: `v1/${kind.value}/${encodeURIComponent(target.value || 'NAME')}/publish`,
    json: `{${members.filter(Boolean).join(',')}}`,
  };
}

/** Returns the message of the curl command. A JSON body is sent as text, which keeps it exactly as it was typed. */
function typedMessage(): Message {
  const message = parseExactly(request().json) as Message;
  if (typeof message.body === 'string') return message;
  return { ...message, body: form.elements.body.value.trim(), contentType: 'application/json' };
}

export function showCurl(): void {
  const { kind, target, routingKey } = form.elements;
  routingKey.disabled = kind.value === 'queues';
  target.setAttribute('list', `${kind.value}-names`);
  const { path, json } = request();
  const authorization = hasKey() ? ' -H "Authorization: Bearer $API_KEY"' : '';
  say(
    byId('curl'),
    '',
    `curl ${shellWord(new URL(path, location.href).href)}${authorization} \\\n  -d ${shellWord(json)}`,
  );
}

form.addEventListener('input', showCurl);

onSubmit(form, async () => {
  const { kind, target } = form.elements;
  const verdict = byId('verdict');
  say(verdict, '', 'Waiting for the confirm…');
  const { ok, body } = await call((hopgate) =>
    hopgate[kind.value === 'queues' ? 'queue' : 'exchange'](target.value).publish(typedMessage()),
  );
  if (!ok) return say(verdict, 'bad', `${describeProblem(body)} ${body.published ? RETRY_ADVICE[body.published] : ''}`);
  say(
    verdict,
    'good',
    `200 Confirmed${body.deliverAt ? `, due ${timeOf(body.deliverAt)}` : ''}. Message id ${body.messageId}`,
  );
});
