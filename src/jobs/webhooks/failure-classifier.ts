import { LRUCache } from 'lru-cache';
import type { Health } from './breaker.js';
import type { CallResult } from './post.js';

/** Statuses that describe the state of a proxy or an overloaded target, not the message. */
const OUTAGES = new Set([429, 502, 503, 504]);
/** The endpoint was removed, or no longer accepts the secret. */
const REFUSALS = new Set([401, 410]);
/** These statuses, like redirects, can concern one message but more often mean a wrong URL or a missing permission. */
const LIKELY_MISCONFIGURED = new Set([403, 404, 405, 407, 408]);

export interface Classification {
  health: Health;
  /** Whether the target caused the failure. If so, the call does not count as one of the message's attempts. */
  isTargetFault: boolean;
}

/** Decides whether a failed call was caused by the target or by one message. */
export class FailureClassifier {
  private accepted = 0;
  /** For each refused message, the number of messages that the target had accepted at the time. */
  private readonly refusals = new LRUCache<string, number>({ max: 10_000 });

  classify(webhookId: string, { status = 0, sent }: CallResult, probe: boolean): Classification {
    if (!sent) return { health: 'down', isTargetFault: true };
    if (REFUSALS.has(status)) return this.classifyRefusal(webhookId);
    if (status >= 200 && status < 300) this.accepted++;
    const redirect = status >= 300 && status < 400;
    const failing =
      status === 0 || status >= 500 || redirect || OUTAGES.has(status) || LIKELY_MISCONFIGURED.has(status);
    return { health: failing ? 'failing' : 'up', isTargetFault: probe && OUTAGES.has(status) };
  }

  /**
   * If the target refuses a message again after accepting others, the message is the cause. It must not keep pausing
   * the other deliveries.
   */
  private classifyRefusal(webhookId: string): Classification {
    const acceptedBefore = this.refusals.get(webhookId) ?? this.accepted;
    this.refusals.set(webhookId, this.accepted);
    return acceptedBefore < this.accepted
      ? { health: 'up', isTargetFault: false }
      : { health: 'down', isTargetFault: true };
  }
}
