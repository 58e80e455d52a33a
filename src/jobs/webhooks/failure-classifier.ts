import { LRUCache } from 'lru-cache';
import type { Health } from './breaker.js';
import type { Answer } from './post.js';

/** What a proxy, or a target that is overloaded, says of itself and not of the message. */
const OUTAGES = new Set([429, 502, 503, 504]);
/** The endpoint is gone, or no longer knows the secret. */
const REFUSALS = new Set([401, 410]);
/** These may be about one message, but more often mean a wrong URL or a missing permission. So do redirects. */
const DOUBTS = new Set([403, 404, 405, 407, 408]);

export interface Classification {
  health: Health;
  /** Whether the failure was the target's, and so costs the message no attempt. */
  isTargetFault: boolean;
}

/** Tells a fault of the target's from a fault of one message's. */
export class FailureClassifier {
  private accepted = 0;
  /** For each message that was refused, how many the target had accepted by then. */
  private readonly refusals = new LRUCache<string, number>({ max: 10_000 });

  judge(webhookId: string, { status = 0, sent }: Answer, probe: boolean): Classification {
    if (!sent) return { health: 'down', isTargetFault: true };
    if (REFUSALS.has(status)) return this.judgeRefusal(webhookId);
    if (status >= 200 && status < 300) this.accepted++;
    const redirect = status >= 300 && status < 400;
    const failing = status === 0 || status >= 500 || redirect || OUTAGES.has(status) || DOUBTS.has(status);
    return { health: failing ? 'failing' : 'up', isTargetFault: probe && OUTAGES.has(status) };
  }

  /** A message that is refused again, though others were accepted in between, must not pause them for ever. */
  private judgeRefusal(webhookId: string): Classification {
    const acceptedBefore = this.refusals.get(webhookId) ?? this.accepted;
    this.refusals.set(webhookId, this.accepted);
    return acceptedBefore < this.accepted
      ? { health: 'up', isTargetFault: false }
      : { health: 'down', isTargetFault: true };
  }
}
