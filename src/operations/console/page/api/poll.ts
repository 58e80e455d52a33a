/**
 * Calls `work` now, and again `everyMs` after each call ends. It waits while the tab is hidden. Returns a function that
 * stops it.
 * @param work can return a longer wait
 */
export function poll(everyMs: number, work: (signal: AbortSignal) => Promise<number | void>): () => void {
  const stop = new AbortController();
  let timer: number | undefined;
  const run = async (): Promise<void> => {
    if (document.hidden)
      return document.addEventListener('visibilitychange', start, { once: true, signal: stop.signal });
    const waitMs = (await work(stop.signal)) ?? everyMs;
    if (!stop.signal.aborted) timer = setTimeout(start, waitMs);
  };
  const start = (): void => void run();
  start();
  return () => {
    stop.abort();
    clearTimeout(timer);
  };
}
