import type { Schemas } from './types.js';

type Problem = Schemas['ProblemDetails'];

/**
 * A code of the gateway, or one of the client's own:
 * - `unreachable`: no connection was made, so nothing was sent;
 * - `no-answer`: the request may have been sent, and no complete response arrived;
 * - `bad-response`: something other than the gateway responded, such as a proxy;
 * - `key-unavailable`: the function that supplies the key failed.
 */
export type ErrorCode = Problem['code'] | 'unreachable' | 'no-answer' | 'bad-response' | 'key-unavailable';

export interface ErrorFields extends Partial<Omit<Problem, 'status' | 'code'>> {
  /** The HTTP status, or 0 if there was no response. */
  status: number;
  code: ErrorCode;
  detail: string;
  retryAfterMs?: number;
  /** The id of the request in the gateway's log. */
  requestId?: string;
  /** The id of a message that could not be published, if it has one. */
  messageId?: string;
  /** One result for each item of a batch or a settlement that failed in part. */
  results?: object[];
  cause?: unknown;
}

/** A failed call. It has the fields of the gateway's problem. */
export class HopgateError extends Error {
  override readonly name = 'HopgateError';
  declare readonly status: number;
  declare readonly code: ErrorCode;
  declare readonly detail: string;
  /** Set if a publish failed. After `no`, a retry is safe. After `maybe`, a retry can duplicate the message. */
  declare readonly published?: Problem['published'];
  declare readonly errors?: Problem['errors'];
  declare readonly acked?: Problem['acked'];
  declare readonly retryAfterMs?: number;
  declare readonly requestId?: string;
  declare readonly messageId?: string;
  declare readonly results?: object[];

  constructor({ cause, ...fields }: ErrorFields) {
    super(fields.detail, cause === undefined ? undefined : { cause });
    Object.assign(this, Object.fromEntries(Object.entries(fields).filter(([, value]) => value !== undefined)));
  }

  /** Whether the same call can succeed later. */
  get transient(): boolean {
    const { status } = this;
    return status === 0 || status === 408 || status === 429 || (status >= 500 && status !== 501);
  }

  /** Returns a copy with some fields replaced. */
  with(fields: Partial<ErrorFields>): HopgateError {
    return new HopgateError({ ...this, cause: this.cause, ...fields });
  }
}

export const isProblem = (value: unknown): value is Problem =>
  typeof value === 'object' && String((value as Problem | null)?.type).startsWith('urn:hopgate:problem:');

/** An error for input that the client refuses without a request. */
export const invalid = (detail: string, cause?: unknown): HopgateError =>
  new HopgateError({ status: 400, code: 'invalid-request', detail, cause });

export function messageOf(error: unknown): string {
  try {
    return String(error instanceof Error ? error.message : error);
  } catch {
    return 'A value that is not an error was thrown';
  }
}

/** Returns the results of a batch or a settlement. If any item failed, throws the first failure. */
export function requireAll<Success extends { status: 200 }>(results: (Success | Problem)[]): Success[] {
  const failure = results.find((result): result is Problem => result.status !== 200);
  if (!failure) return results as Success[];
  const isPartlySent = results.some((result) => result.status === 200 || result.published === 'maybe');
  throw new HopgateError({ ...failure, results, ...(failure.published && isPartlySent && { published: 'maybe' }) });
}

/** Calls one of the user's listeners. A listener that throws must not stop the work that it observes. */
export function notify<Args extends unknown[]>(
  listener: ((...args: Args) => unknown) | undefined,
  ...args: Args
): void {
  try {
    const result = listener?.(...args);
    if (result instanceof Promise) result.catch(console.error);
  } catch (error) {
    console.error(error);
  }
}
