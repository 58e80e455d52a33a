import { byId, type Form, onSubmit, say } from '../ui/dom.js';
import type { components } from './openapi.js';
import { showView } from '../ui/views.js';

export type Schemas = components['schemas'];

/** A problem from the gateway, or `no-answer` if the page received no usable response. */
export type Failure = Pick<Schemas['ProblemDetails'], 'detail' | 'published'> & {
  code: Schemas['ProblemDetails']['code'] | 'no-answer';
  status?: number;
};

export type ApiResult<Body> = { ok: true; body: Body } | { ok: false; body: Failure };

const dialog = byId<HTMLDialogElement>('key-dialog');
const form = byId<Form<'key'>>('key-form');
const forget = byId('forget-key');
let key = sessionStorage.getItem('key');

export const hasKey = (): boolean => key !== null;
export const isAskingForKey = (): boolean => dialog.open;
export const pathOf = (kind: string, name: string, rest = ''): string =>
  `v1/${kind}/${encodeURIComponent(name)}${rest}`;

function askForKey(refusedKey: string | null): void {
  if (dialog.open || refusedKey !== key) return;
  say(
    byId('key-note'),
    key ? 'bad' : '',
    key ? 'That key was refused.' : 'The key is stored only in this tab, and is sent only to this gateway.',
  );
  dialog.showModal();
}

onSubmit(form, () => {
  key = form.elements.key.value.trim();
  sessionStorage.setItem('key', key);
  form.elements.key.value = '';
  forget.hidden = false;
  dialog.close();
  showView();
});

forget.hidden = !hasKey();
forget.addEventListener('click', () => {
  sessionStorage.removeItem('key');
  location.reload();
});

export async function send(
  path: string,
  { headers, ...options }: RequestInit & { headers?: Record<string, string> } = {},
): Promise<Response> {
  const sentKey = key;
  const response = await fetch(path, {
    ...options,
    headers: { ...headers, ...(sentKey && { authorization: `Bearer ${sentKey}` }) },
  });
  if (response.status === 401) askForKey(sentKey);
  return response;
}

/** Parses JSON. If the browser supports `JSON.rawJSON`, a number that a double would change keeps its original text. */
export function parseExactly(text: string): unknown {
  const { rawJSON } = JSON as { rawJSON?: (source: string) => unknown };
  return JSON.parse(text, (_, value: unknown, context?: { source: string }) =>
    typeof value === 'number' && rawJSON && context && String(value) !== context.source
      ? rawJSON(context.source)
      : value,
  );
}

/**
 * Calls the API, and never throws. `Name` is the schema of the route's response.
 * @param hasMessages whether the response contains users' JSON, whose numbers must keep their original text
 */
export async function call<Name extends keyof Schemas>(
  method: string,
  path: string,
  body?: object | string,
  hasMessages = method !== 'GET',
): Promise<ApiResult<Schemas[Name]>> {
  try {
    const response = await send(path, { method, body: typeof body === 'object' ? JSON.stringify(body) : body });
    const text = await response.text();
    const parsed: unknown = hasMessages ? parseExactly(text) : JSON.parse(text);
    return { ok: response.ok, body: parsed } as ApiResult<Schemas[Name]>;
  } catch {
    return { ok: false, body: { code: 'no-answer', detail: 'The gateway did not answer.', published: 'maybe' } };
  }
}

export const describeProblem = ({ status, code, detail }: Failure): string =>
  `${status ?? ''} ${code}: ${detail}`.trim();
