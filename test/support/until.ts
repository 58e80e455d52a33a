import { setTimeout as sleep } from 'node:timers/promises';

/** Polls `probe` and returns its first truthy result. */
export async function until(probe, what = probe.toString(), timeoutMs = 60_000) {
  // The polling interval grows during a long wait, which leaves CPU time for other tests.
  for (let waited = 0, start = Date.now(); waited < timeoutMs; waited = Date.now() - start) {
    const result = await probe();
    if (result) return result;
    await sleep(Math.min(20 + waited / 10, 200));
  }
  throw new Error(`Gave up waiting for ${what}`);
}

/**
 * Runs a setup that must finish before something that it creates expires, such as a token or a lease. If the setup
 * takes longer than `spanMs`, its result proves nothing, so it runs again with twice the span.
 */
export async function inTime(spanMs, setUp) {
  const start = Date.now();
  const outcome = setUp(spanMs);
  await outcome.catch(() => {});
  return Date.now() - start < spanMs || spanMs > 15_000 ? outcome : inTime(2 * spanMs, setUp);
}

export const range = (count) => Array.from({ length: count }, (_, index) => index);

/** Runs `task` for each item, `width` at a time. */
export async function inParallel(items, width, task) {
  const results = [];
  const queue = [...items].entries();
  await Promise.all(
    range(width).map(async () => {
      for (const [index, item] of queue) results[index] = await task(item, index);
    }),
  );
  return results;
}
