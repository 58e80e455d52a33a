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
  /** For a body that fails its schema: which of several messages it is. */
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

/** A failure as the caller will see it (RFC 9457). Its message is the `detail`, so it must hold no secret. */
export class Problem extends Error {
  readonly errors?: FieldError[];
  readonly published?: Published;
  /** What became of the receipts that a pull acked before it failed. */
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

  /** Anything unforeseen becomes a 500 that tells the caller nothing of its cause. */
  static from(error: unknown): Problem {
    if (error instanceof Problem) return error;
    return new Problem('internal-error', 'The gateway failed unexpectedly. Its log has the cause.', { cause: error });
  }

  get status(): number {
    return PROBLEMS[this.code][0];
  }

  /** Whether the same request may well succeed later with nothing changed. */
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

/** Quotes a caller's text for a detail, cut short so that an error is never as large as its request. */
export function quote(text: string): string {
  return JSON.stringify(text.length > 100 ? `${text.slice(0, 100)}…` : text);
}

export function messageOf(error: unknown): string {
  // A refused connection to a name with several addresses has an empty message of its own.
  if (error instanceof AggregateError) return messageOf(error.errors[0]);
  return error instanceof Error ? error.message : String(error);
}
