/**
 * Calls `work` now, and again `everyMs` after each call ends. It waits while the tab is hidden. Returns a function that
 * stops it.
 */
export function poll(everyMs: number, work: (signal: AbortSignal) => Promise<void>): () => void {
  const stop = new AbortController();
  let timer: number | undefined;
  const run = async (): Promise<void> => {
    if (document.hidden)
      return document.addEventListener('visibilitychange', start, { once: true, signal: stop.signal });
    await work(stop.signal);
    if (!stop.signal.aborted) timer = setTimeout(start, everyMs);
  };
  const start = (): void => void run();
  start();
  return () => {
    stop.abort();
    clearTimeout(timer);
  };
}
