import { Hopgate, type HopgateError } from '../../client.js';
import { byId, type Form, onSubmit, say } from '../ui/dom.js';
import { showView } from '../ui/views.js';

export type { Schemas } from '../../client.js';

export type ApiResult<Body> = { ok: true; body: Body } | { ok: false; body: HopgateError };

const dialog = byId<HTMLDialogElement>('key-dialog');
const form = byId<Form<'key'>>('key-form');
const forget = byId('forget-key');
let key = sessionStorage.getItem('key');
let client = connect(key);

export const hasKey = (): boolean => key !== null;
export const isAskingForKey = (): boolean => dialog.open;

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
  client = connect(key);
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

function connect(sentKey: string | null): Hopgate {
  const askIfRefused = (response: Response): Response => {
    if (response.status === 401) askForKey(sentKey);
    return response;
  };
  return new Hopgate({
    url: '.',
    // As a function, so that a key with an invalid character fails a call and not the whole page.
    key: () => sentKey ?? undefined,
    json: { parse: parseExactly },
    // The user decides whether to send a message again.
    publish: { deadlineMs: 0 },
    fetch: (url, init) => fetch(url, init).then(askIfRefused),
  });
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

/** Uses the client with the current key, and never throws. */
export async function call<Body>(use: (hopgate: Hopgate) => Promise<Body>): Promise<ApiResult<Body>> {
  try {
    return { ok: true, body: await use(client) };
  } catch (error) {
    if ((error as HopgateError).code === 'key-unavailable') askForKey(key);
    return { ok: false, body: error as HopgateError };
  }
}

export const describeProblem = ({ status, code, detail }: HopgateError): string =>
  `${status || ''} ${code}: ${detail}`.trim();
