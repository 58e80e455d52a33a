import type { CallOptions } from '../types.js';

export interface RetryOptions {
  /** How long after the call a failed publish is still retried. 30,000 by default, and 0 turns retries off. */
  deadlineMs?: number;
  /** Also retries after `published: "maybe"`, with the same `messageId`. That can duplicate the message. */
  retryMaybe?: boolean;
}

export interface PublishOptions extends RetryOptions, CallOptions {
  /** The gateway does not publish a confirmed message again for the same key. Such a message is sent on its own. */
  idempotencyKey?: string;
}
