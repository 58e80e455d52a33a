import { signal } from '@preact/signals';
import { Hopgate, HopgateError, type Schemas } from '../../../../client/index.js';

export type {
  Delivery,
  LeasedDelivery,
  Message,
  PeekedDelivery,
  ScheduleDefinition,
  Schemas,
} from '../../../../client/index.js';
export { Hopgate, HopgateError };

export type Schedule = Schemas['ScheduleState'] | Schemas['OneOffState'];

export const key = signal(sessionStorage.getItem('key'));
/** Why the page is asking for a key, or `dismissed` if it needs one and the user has closed the dialog. */
export const keyPrompt = signal<'missing' | 'refused' | 'change' | 'dismissed'>();

export function setKey(value: string): void {
  sessionStorage.setItem('key', value);
  key.value = value;
  keyPrompt.value = undefined;
}

/** Reloads the page, so that nothing stays that was read with the key. */
export function forgetKey(): void {
  sessionStorage.removeItem('key');
  location.reload();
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

/** Returns a client with the current key. If the gateway refuses that key, the page asks for another. */
export function gateway(timeoutMs?: number): Hopgate {
  const sent = key.peek();
  const askIfRefused = (response: Response): Response => {
    if (response.status === 401 && key.peek() === sent) keyPrompt.value ??= sent === null ? 'missing' : 'refused';
    return response;
  };
  return new Hopgate({
    url: '.',
    key: sent ?? undefined,
    timeoutMs,
    json: { parse: parseExactly },
    // The user decides whether to send a message again.
    publish: { deadlineMs: 0 },
    fetch: (url, init) => fetch(url, init).then(askIfRefused),
  });
}

export function describeProblem(error: unknown): string {
  if (!(error instanceof HopgateError)) return (error as Error).message;
  return `${error.status || ''} ${error.code}: ${error.detail}`.trim();
}

export const hasCode = (error: unknown, code: HopgateError['code']): boolean =>
  error instanceof HopgateError && error.code === code;
