import { backoffMs, pause } from '../lifecycle/waiting.js';
import { Problem } from '../problem/problem.js';
import type { Broker } from './broker.js';

const STABLE_AFTER_MS = 5000;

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
      if (!signal.aborted) onFailure(Problem.from(error));
    }
    if (performance.now() - started > STABLE_AFTER_MS) failures = 0;
    await pause(backoffMs(failures, 50, 2000), signal);
    await broker.whenReady(signal);
  }
}
