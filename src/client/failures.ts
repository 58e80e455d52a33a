import { HopgateError, isProblem, messageOf } from './error.js';
import type { FetchResponse } from './fetch.js';

/** The error codes of Node and Bun for a connection that was never made. Deno has no codes, only text. */
const NOT_CONNECTED =
  /\b(ECONNREFUSED|ENOTFOUND|EAI_AGAIN|UND_ERR_CONNECT_TIMEOUT|ConnectionRefused)\b|client error \(Connect\)|bad port/;

function innermost(error: unknown): unknown {
  const inner: unknown = error instanceof AggregateError ? error.errors[0] : (error as Error | undefined)?.cause;
  return inner === undefined ? error : innermost(inner);
}

/** Explains an error of `fetch`. A browser does not reveal the cause, so there the code is always `no-answer`. */
export function networkFailure(url: string, error: unknown): HopgateError {
  const cause = innermost(error);
  const { code = '', syscall } = (cause ?? {}) as { code?: string; syscall?: string };
  const neverSent = syscall === 'connect' || NOT_CONNECTED.test(`${code} ${messageOf(cause)} ${messageOf(error)}`);
  return new HopgateError({
    status: 0,
    code: neverSent ? 'unreachable' : 'no-answer',
    detail: `The gateway at ${url} ${neverSent ? 'cannot be reached' : 'did not answer'} (${messageOf(cause)}).`,
    cause: error,
  });
}

export function badResponse(url: string, { status }: FetchResponse): HopgateError {
  const what = status === 0 || (status >= 300 && status < 400) ? 'a redirect' : `status ${status}`;
  const detail = `${url} returned ${what}, in a response that is not the gateway's. Check the URL and any proxy.`;
  return new HopgateError({ status, code: 'bad-response', detail });
}

function retryAfterMs({ headers }: FetchResponse): number | undefined {
  const value = headers.get('retry-after') ?? '';
  const ms = /^\d+$/.test(value) ? 1000 * Number(value) : Date.parse(value) - Date.now();
  return ms > 0 ? ms : undefined;
}

/** Converts a response with an error status. */
export async function responseFailure(url: string, response: FetchResponse): Promise<HopgateError> {
  const body: unknown = await response
    .text()
    .then(JSON.parse)
    .catch(() => undefined);
  const fields = { retryAfterMs: retryAfterMs(response), requestId: response.headers.get('x-request-id') ?? undefined };
  return isProblem(body) ? new HopgateError({ ...body, ...fields }) : badResponse(url, response).with(fields);
}

/** Adds `published` to a failed publish that the gateway did not answer. */
export function withVerdict(error: HopgateError): HopgateError {
  if (error.published) return error;
  // A proxy can return any 5xx status after it has forwarded the request.
  const wasRefused =
    ['unreachable', 'key-unavailable'].includes(error.code) || (error.status >= 300 && error.status < 500);
  return error.with({ published: wasRefused ? 'no' : 'maybe' });
}
