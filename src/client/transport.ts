import { Credentials, type KeySource } from './credentials.js';
import { HopgateError, invalid, messageOf } from './error.js';
import { badResponse, networkFailure, responseFailure, withVerdict } from './failures.js';
import type { Fetch, FetchResponse } from './fetch.js';
import { Watchdog } from './timing.js';

export const JSON_HEADERS = { 'content-type': 'application/json' };

/** Converts between values and JSON text. */
export interface JsonCodec {
  parse(text: string): unknown;
  stringify(value: unknown): string | undefined;
}

export interface TransportOptions {
  /** The gateway's address, with any path prefix. In a browser, it can be relative to the page. */
  url: string | URL;
  /** An API key or a token. A function is called before the first request, and again when its key is refused. */
  key?: KeySource;
  /** How long to wait for a response, in addition to the time that a call asks to wait. 30,000 by default. */
  timeoutMs?: number;
  /** Replaces the global `JSON`, for example to keep the digits of integers above 2⁵³. */
  json?: Partial<JsonCodec>;
  /** Replaces the global `fetch`. */
  fetch?: Fetch;
}

export interface Call {
  query?: object;
  json?: object;
  body?: RequestInit['body'];
  headers?: Record<string, string | undefined>;
  signal?: AbortSignal;
  /** How long the gateway may take on purpose. It is added to the timeout. */
  waitMs?: number;
  /** Replaces the client's timeout. For a stream, it is the longest silence. */
  timeoutMs?: number;
  /** Whether every error must have `published`. */
  publishes?: boolean;
}

/** Returns the path of a named object. */
export function pathOf(collection: string, name: string): string {
  // A URL treats these names as relative segments, and would address another route.
  if (typeof name !== 'string' || /^\.{0,2}$/.test(name))
    throw invalid(`${JSON.stringify(name)} cannot be used as a name.`);
  return `v1/${collection}/${encodeURIComponent(name)}`;
}

/** Converts `{ headers: { region: 'eu' } }` to the parameter `header.region=eu`, and repeats a list's parameter. */
function queryOf({ headers = {}, ...fields }: { headers?: object }): string {
  const prefixed = Object.entries(headers).map(([name, value]): [string, unknown] => [`header.${name}`, value]);
  const pairs = [...Object.entries<unknown>(fields), ...prefixed].flatMap(([name, values]) =>
    [values].flat().flatMap((value) => (value === undefined ? [] : [[name, `${value as string}`] as [string, string]])),
  );
  return pairs.length > 0 ? `?${new URLSearchParams(pairs).toString()}` : '';
}

function headersOf(all: Record<string, string | undefined>): [string, string][] {
  const headers = Object.entries(all).filter((header): header is [string, string] => header[1] !== undefined);
  const [name] = headers.find(([, value]) => !/^[ -~]*$/.test(value)) ?? [];
  if (name) throw invalid(`The header ${name} must be printable ASCII.`);
  return headers;
}

function baseOf(address: string | URL): string {
  let url: URL | undefined;
  try {
    url = new URL(address, (globalThis as { document?: { baseURI: string } }).document?.baseURI);
  } catch {
    // The URL is reported below without its text, which may contain a password.
  }
  if (!url || !/^https?:$/.test(url.protocol)) throw invalid('The URL must start with http:// or https://.');
  if (url.username || url.password) throw invalid('The URL must not contain a login. Pass the key separately.');
  return url.origin + url.pathname.replace(/\/+$/, '');
}

/** Sends requests to one gateway. Every failure is a `HopgateError`, or the reason of the caller's abort signal. */
export class Transport {
  readonly url: string;
  readonly parse: JsonCodec['parse'];
  private readonly credentials: Credentials;
  private readonly timeoutMs: number;
  private readonly toJson: JsonCodec['stringify'];
  private readonly fetch: Fetch | undefined;

  constructor({ url, key, timeoutMs = 30_000, json, fetch }: TransportOptions) {
    this.url = baseOf(url);
    this.credentials = new Credentials(key);
    this.timeoutMs = timeoutMs;
    this.parse = json?.parse?.bind(json) ?? JSON.parse;
    this.toJson = json?.stringify?.bind(json) ?? JSON.stringify;
    this.fetch = fetch;
  }

  stringify(value: object): string {
    try {
      return this.toJson(value) ?? '';
    } catch (error) {
      throw invalid(`The request cannot be written as JSON: ${messageOf(error)}`, error);
    }
  }

  /** Returns the parsed response. */
  call<T>(method: string, path: string, call: Call = {}): Promise<T> {
    return this.whole(method, path, call, (text, response) => {
      try {
        return this.parse(text) as T;
      } catch {
        throw badResponse(this.url, response);
      }
    });
  }

  text(path: string, call: Call): Promise<string> {
    return this.whole('GET', path, call, (text) => text);
  }

  /** Yields the text of a response as it arrives. Throws if the response is cut off, or does not have this type. */
  async *stream(method: string, path: string, type: string, call: Call): AsyncGenerator<string, void> {
    const watchdog = new Watchdog(call.signal);
    const { timeoutMs = this.timeoutMs } = call;
    try {
      const headers = { ...call.headers, accept: type };
      const response = await watchdog.during(timeoutMs, this.open(method, path, { ...call, headers }, watchdog));
      const reader = response.body?.getReader();
      if (!reader || !response.headers.get('content-type')?.startsWith(type)) throw badResponse(this.url, response);
      for (const decoder = new TextDecoder(); ;) {
        const { done, value } = await watchdog.during(timeoutMs, reader.read());
        if (done) return;
        yield decoder.decode(value, { stream: true });
      }
    } catch (error) {
      throw this.explain(error, call, watchdog);
    } finally {
      watchdog.abort();
      watchdog.end();
    }
  }

  private async whole<T>(
    method: string,
    path: string,
    call: Call,
    convert: (text: string, response: FetchResponse) => T,
  ): Promise<T> {
    const watchdog = new Watchdog(call.signal);
    const { timeoutMs = this.timeoutMs, waitMs = 0 } = call;
    const read = async (response: FetchResponse): Promise<T> => convert(await response.text(), response);
    try {
      return await watchdog.during(timeoutMs + waitMs, this.open(method, path, call, watchdog).then(read));
    } catch (error) {
      throw this.explain(error, call, watchdog);
    } finally {
      watchdog.end();
    }
  }

  /** Returns a successful response. A refused key is renewed once, which is safe because a 401 has no effect. */
  private async open(method: string, path: string, call: Call, { signal }: Watchdog): Promise<FetchResponse> {
    const url = `${this.url}/${path}${call.query ? queryOf(call.query) : ''}`;
    const body = call.json ? this.stringify(call.json) : call.body;
    for (let isRepeat = false; ; isRepeat = true) {
      const asked = this.credentials.get();
      const key = await this.awaitKey(asked, signal);
      const headers = headersOf({
        ...(call.json && JSON_HEADERS),
        ...call.headers,
        authorization: key && `Bearer ${key}`,
      });
      // Following a redirect could turn a POST into a GET, whose 200 would then look like a confirm.
      const response = await (this.fetch ?? fetch)(url, { method, headers, body, signal, redirect: 'manual' });
      if (response.status >= 200 && response.status < 300) return response;
      const error = await responseFailure(this.url, response);
      if (error.status !== 401 || !this.credentials.discard(asked) || isRepeat) throw error;
    }
  }

  /** A key function that fails or hangs is called again for the next request. */
  private async awaitKey(asked: Promise<string | undefined>, signal: AbortSignal): Promise<string | undefined> {
    try {
      return await new Promise((resolve, reject) => {
        const detail = 'The function that supplies the key did not return in time.';
        signal.addEventListener('abort', () =>
          reject(new HopgateError({ status: 0, code: 'key-unavailable', detail })),
        );
        asked.then(resolve, reject);
      });
    } catch (error) {
      this.credentials.discard(asked);
      throw error;
    }
  }

  private explain(error: unknown, { signal, publishes }: Call, { timedOut }: Watchdog): unknown {
    if (signal?.aborted) return signal.reason;
    const known = error instanceof HopgateError ? error : networkFailure(this.url, timedOut ? 'timed out' : error);
    return publishes ? withVerdict(known) : known;
  }
}
