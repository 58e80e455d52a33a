import { backoffMs, pause } from '../../core/lifecycle/waiting.js';
import { Problem } from '../../core/problem/problem.js';
import type { Broker } from '../broker.js';
import { hasCode, refusalBehind } from '../dialect/broker-errors.js';

const STABLE_AFTER_MS = 5000;

/**
 * Whether an event stream should wait a failure out. One that has not begun is told of an outage at once, but not of a
 * crash: that may be another reader's doing, and trying again is what shows whose it is.
 */
export function shouldWaitOut(problem: Problem, begun: boolean): boolean {
  return problem.code === 'broker-unavailable' && (begun || refusalBehind(problem)?.crash === true);
}

/**
 * Runs `session` again whenever it ends, until the signal aborts, waiting out broker outages in between.
 * `onFailure` may throw to give up.
 */
export async function supervise(
  broker: Broker,
  signal: AbortSignal,
  session: () => Promise<void>,
  onFailure: (problem: Problem) => void,
): Promise<void> {
  for (let failures = 0; !signal.aborted; failures++) {
    const started = performance.now();
    try {
      await session();
    } catch (error) {
      // The next try then gets in, or is refused with the limit's name.
      const overLimit = broker.recentlyHitLimit && hasCode(error, 'broker-unavailable');
      if (!signal.aborted && !overLimit) onFailure(Problem.from(error));
    }
    if (performance.now() - started > STABLE_AFTER_MS) failures = 0;
    await pause(backoffMs(failures, 50, 2000), signal);
    await broker.whenReady(signal);
  }
}
