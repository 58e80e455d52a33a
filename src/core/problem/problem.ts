/** Every error code, with its HTTP status and title. */
export const PROBLEMS = {
  'invalid-request': [400, 'Invalid request'],
  unauthenticated: [401, 'Not authenticated'],
  forbidden: [403, 'Forbidden'],
  'exchange-not-found': [404, 'Exchange not found'],
  'queue-not-found': [404, 'Queue not found'],
  'schedule-not-found': [404, 'Schedule not found'],
  'route-not-found': [404, 'Route not found'],
  'request-timeout': [408, 'Request not received in time'],
  'topology-conflict': [409, 'Topology conflict'],
  'queue-locked': [409, 'Queue locked'],
  'wrong-queue-type': [409, 'Wrong queue type'],
  'idempotency-conflict': [409, 'Idempotency key reused'],
  'schedule-read-only': [409, 'Schedule is in the config file'],
  'schedule-exists': [412, 'Schedule already exists'],
  'lease-lost': [410, 'Lease lost'],
  'too-large': [413, 'Too large'],
  unroutable: [422, 'Unroutable message'],
  'schema-violation': [422, 'The body fails its schema'],
  overloaded: [429, 'Overloaded'],
  'rate-limited': [429, 'Rate limited'],
  'internal-error': [500, 'Internal error'],
  'not-configured': [501, 'Not configured'],
  'broker-unavailable': [503, 'Broker unavailable'],
  'broker-blocked': [503, 'Broker blocked'],
  'broker-rejected': [503, 'Broker rejected the message'],
  'database-unavailable': [503, 'Database unavailable'],
  'target-unavailable': [503, 'The webhook cannot be published'],
  'unreadable-message': [503, 'Unreadable message'],
  'shutting-down': [503, 'Shutting down'],
  'confirm-timeout': [504, 'No confirm in time'],
  'reply-timeout': [504, 'No reply in time'],
} as const;

export type ProblemCode = keyof typeof PROBLEMS;

/** `no`: the message is in no queue and never will be. `maybe`: a retry can duplicate it. */
export type Published = 'no' | 'maybe';

export interface FieldError {
  field: string;
  message: string;
  /** For `schema-violation` in a batch, the index of the message. */
  index?: number;
}

export interface ProblemBody {
  type: string;
  title: string;
  status: number;
  code: ProblemCode;
  detail: string;
  errors?: FieldError[];
  published?: Published;
  acked?: object[];
}

interface ProblemOptions {
  errors?: FieldError[];
  published?: Published;
  acked?: object[];
  cause?: unknown;
}

/** An error as the caller receives it (RFC 9457). Its message becomes the `detail`, so it must contain no secret. */
export class Problem extends Error {
  readonly errors?: FieldError[];
  readonly published?: Published;
  /** The results for the receipts that a pull acked before it failed. */
  readonly acked?: object[];

  constructor(
    readonly code: ProblemCode,
    detail: string,
    options: ProblemOptions = {},
  ) {
    super(detail, { cause: options.cause });
    this.errors = options.errors;
    this.published = options.published;
    this.acked = options.acked;
  }

  static invalid(field: string, message: string): Problem {
    return Problem.ofFields([{ field, message }]);
  }

  static ofFields(errors: FieldError[]): Problem {
    const detail = errors.map(({ field, message }) => `${field} ${message}`).join('; ');
    return new Problem('invalid-request', detail.endsWith('?') ? detail : `${detail}.`, { errors });
  }

  /** Converts an unexpected error to a 500 that does not reveal the cause to the caller. */
  static from(error: unknown): Problem {
    if (error instanceof Problem) return error;
    return new Problem('internal-error', 'The gateway failed unexpectedly. Its log has the cause.', { cause: error });
  }

  get status(): number {
    return PROBLEMS[this.code][0];
  }

  /** Whether the same request is likely to succeed if it is retried later. */
  get transient(): boolean {
    return this.status === 429 || this.status >= 503;
  }

  withPublished(published: Published): Problem {
    return new Problem(this.code, this.message, { errors: this.errors, published, cause: this.cause });
  }

  withAcked(acked: object[]): Problem {
    return new Problem(this.code, this.message, { errors: this.errors, acked, cause: this.cause });
  }

  toJSON(): ProblemBody {
    const { code, status, message: detail, errors, published, acked } = this;
    const title = PROBLEMS[code][1];
    return { type: `urn:hopgate:problem:${code}`, title, status, code, detail, errors, published, acked };
  }
}

/** Quotes a caller's text for an error detail. Long text is truncated, so that a large request gets a small error. */
export function quote(text: string): string {
  return JSON.stringify(text.length > 100 ? `${text.slice(0, 100)}…` : text);
}

export function messageOf(error: unknown): string {
  // If a host name has several addresses and all refuse the connection, Node's AggregateError has an empty message.
  if (error instanceof AggregateError) return messageOf(error.errors[0]);
  return error instanceof Error ? error.message : String(error);
}
