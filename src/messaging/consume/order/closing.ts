/* The rules for when a look-ahead returns its messages to the queue. */
import type { WindowSize } from '../../../broker/consuming/window/window-size.js';
import { failedDeliveries } from '../../../broker/dialect/delivery-counts.js';
import type { LookAhead } from './look-ahead.js';

// The rest of the timeout is left for the running jobs.
const SHARE_OF_TIMEOUT = 2 / 3;
const GROW_AFTER_MS = 30_000;

/** Whether the look-ahead must hand out nothing more, and close once its running jobs are settled. */
export function mustClose({ window, orderBy }: LookAhead, sizing: WindowSize, ageMs: number): boolean {
  const { channel, size } = window;
  const now = performance.now();
  const nearsTimeout = now - (channel.heldSince ?? now) > SHARE_OF_TIMEOUT * channel.likelyTimeoutMs;
  const isTooSmall = ageMs > GROW_AFTER_MS && size > 0 && sizing.fitting >= 2 * size;
  // Without `orderBy`, pulls take a few messages each, which could reorder those returned to a quorum queue. The
  // look-ahead of such a queue therefore stays until it is empty.
  const isUnneeded = orderBy === undefined && (!channel.isQuorum || (ageMs > 1000 && channel.unsettledCount === 0));
  return nearsTimeout || isTooSmall || isUnneeded;
}

/** Whether a look-ahead with no running job can do nothing that a new one would not do better. */
export function isExhausted({ window, waitingCount }: LookAhead): boolean {
  // A new window would have to take all of a rotated queue again, so this one first delivers what it has loaded.
  return window.isSpent || (window.overflowed && (!window.wasRotated || waitingCount === window.unloaded.length));
}

/**
 * Returns how long the look-ahead may be unused before it closes. Each close counts against a delivery limit, so the
 * time doubles with each count that the messages already have.
 */
export function longestIdleMs({ window: { channel }, waiting }: LookAhead, baseMs: number): number {
  if (waiting.some((delivery) => channel.isAtLimit(delivery))) return Infinity;
  const counts = channel.hasLimit ? waiting.map(({ message }) => failedDeliveries(message)) : [];
  return baseMs * 2 ** Math.max(0, ...counts);
}
