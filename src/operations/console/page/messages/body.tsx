import type { VNode } from 'preact';
import { parseExactly } from '../api/connection.js';
import { type Binding, Select } from '../ui/form.js';

export type BodyFormat = 'json' | 'text' | 'base64';

export interface BodyValues {
  format: BodyFormat;
  body: string;
}

/** Returns the fields that show an existing body. */
export function bodyValuesOf({ body, encoding }: { body?: unknown; encoding?: string }): BodyValues {
  const format = (encoding ?? (typeof body === 'string' ? 'text' : 'json')) as BodyFormat;
  return { format, body: format === 'json' ? JSON.stringify(body, null, 2) : String(body) };
}

/** Throws an error that names the field and the position of the mistake. */
function parseField(text: string, name: string, advice = ''): unknown {
  try {
    return parseExactly(text);
  } catch (error) {
    throw new Error(`The ${name} must be valid JSON: ${(error as Error).message}. Nothing was sent. ${advice}`, {
      cause: error,
    });
  }
}

/** Returns the `body` and `encoding` of a message. Throws if the format is JSON and the text is not. */
export function parseBody({ format, body }: BodyValues): { body: unknown; encoding?: BodyFormat } {
  if (format !== 'json') return { body, encoding: format === 'text' ? undefined : format };
  const value = parseField(body, 'body', 'To send it as it is, set the format to Text.');
  return { body: value, encoding: typeof value === 'string' ? format : undefined };
}

/** Returns undefined for an empty field. */
export function parseHeaders(text: string): Record<string, unknown> | undefined {
  return text.trim() === '' ? undefined : (parseField(text, 'headers') as Record<string, unknown>);
}

export function BodyFields({ bind }: { bind: (name: keyof BodyValues) => Binding }): VNode {
  const { value, onValue } = bind('body');
  return (
    <div class="row top">
      <Select label="Format" options={{ json: 'JSON', text: 'Text', base64: 'Base64' }} {...bind('format')} />
      <label class="roomy">
        Body
        <textarea
          rows={Math.min(10, Math.max(2, value.split('\n').length))}
          spellcheck={false}
          value={value}
          onInput={(event) => onValue(event.currentTarget.value)}
        />
      </label>
    </div>
  );
}
