import { afterEach, beforeEach, vi } from 'vitest';

/** Runs each test of the file on a virtual clock. Returns the function that moves the clock forward. */
export function useVirtualClock() {
  const toFake = ['setTimeout', 'clearTimeout', 'setInterval', 'clearInterval', 'setImmediate', 'Date', 'performance'];
  beforeEach(() => void vi.useFakeTimers({ toFake }));
  afterEach(async () => {
    // Test files share their modules, so a pending immediate would block `nextLoopIteration` in the next file.
    await vi.advanceTimersByTimeAsync(10);
    vi.useRealTimers();
  });
  return (ms = 1) => vi.advanceTimersByTimeAsync(ms);
}

/** Returns an object whose `result` or `error` is set when the promise settles. */
export function watch(promise) {
  const state = {};
  promise.then(
    (result) => (state.result = result),
    (error) => (state.error = error),
  );
  return state;
}
