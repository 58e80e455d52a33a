import { deathsOf } from '../../broker/dialect/deaths.js';
import { type Incoming, numberHeader } from '../../core/message/amqp-message.js';
import { LAST_WAIT_HEADER, levelName, levelsIn, SOON, waitOf } from './ladder.js';
import { dueTimeOf } from './delayed-message.js';

// A smaller difference is attributed to clock skew between replicas.
const CLOCK_SKEW_MS = 2000;

export interface Earliness {
  dueAt: number;
  /** The policy setting that would explain why the message is early. */
  cause?: 'expires' | 'max-length' | 'message-ttl';
}

/** Returns why the message left each of its levels, as the broker recorded it. A skipped level has no reason. */
function exitsOf(message: Incoming): { level: number; reason?: unknown }[] {
  return levelsIn(message.properties.headers).map((level) => ({
    level,
    reason: exitReasonOf(message, levelName(level)),
  }));
}

function exitReasonOf(message: Incoming, queue: string): unknown {
  return deathsOf(message).find((death) => death.queue === queue)?.reason;
}

function lastWaitOf(message: Incoming): number {
  const alreadyWaited = exitReasonOf(message, SOON) !== undefined;
  return alreadyWaited ? 0 : (numberHeader(message.properties.headers, LAST_WAIT_HEADER) ?? 0);
}

/** Checks whether a message left the delay queues early. Returns undefined if the message is due. */
export function earlinessOf(message: Incoming, now: number): Earliness | undefined {
  const storedDueAt = dueTimeOf(message);
  const lastWaitMs = lastWaitOf(message);
  if (storedDueAt !== undefined && storedDueAt <= now + lastWaitMs) {
    // The last wait runs in full even if the stored due time is earlier, because this replica's clock may be ahead of
    // the clock that set that time.
    const dueAt = Math.min(now + lastWaitMs, storedDueAt + CLOCK_SKEW_MS);
    return dueAt > now ? { dueAt } : undefined;
  }
  const cutShort = exitsOf(message).filter(({ reason }) => reason !== 'expired');
  // If the message has no stored due time, each wait that was cut short is repeated in full.
  const dueAt = storedDueAt ?? now + cutShort.reduce((sum, { level }) => sum + waitOf(level), 0);
  if (dueAt <= now) return undefined;
  if (cutShort.some(({ reason }) => reason === undefined)) return { dueAt, cause: 'expires' };
  if (cutShort.some(({ reason }) => reason === 'maxlen')) return { dueAt, cause: 'max-length' };
  const unexplained = cutShort.length === 0 && dueAt - now - lastWaitMs > CLOCK_SKEW_MS;
  return { dueAt, cause: unexplained ? 'message-ttl' : undefined };
}
