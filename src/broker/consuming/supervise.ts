import { backoffMs, pause } from '../../core/lifecycle/waiting.js';
import { Problem } from '../../core/problem/problem.js';
import type { Broker } from '../broker.js';
import { hasCode, refusalBehind } from '../dialect/broker-errors.js';

const STABLE_AFTER_MS = 5000;

/**
 * Whether an event stream should retry after a failure instead of reporting it. A stream that has started waits for an
 * outage to end. A stream that has not started reports the outage immediately, unless the connection crashed. Another
 * consumer may have caused that crash, and only a retry shows which one did.
 */
export function shouldWaitOut(problem: Problem, hasStarted: boolean): boolean {
  return problem.code === 'broker-unavailable' && (hasStarted || refusalBehind(problem)?.crash === true);
}

/**
 * Restarts `session` whenever it ends, until the signal aborts. Waits for the broker to be available before each
 * restart. `onFailure` can throw to stop the restarts.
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
      // A connection that the broker closed for exceeding a limit is not reported as an outage. The next attempt either
      // succeeds, or fails with an error that names the limit.
      const overLimit = broker.recentlyHitLimit && hasCode(error, 'broker-unavailable');
      if (!signal.aborted && !overLimit) onFailure(Problem.from(error));
    }
    if (performance.now() - started > STABLE_AFTER_MS) failures = 0;
    await pause(backoffMs(failures, 50, 2000), signal);
    await broker.whenReady(signal);
  }
}
