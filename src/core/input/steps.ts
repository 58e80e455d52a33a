import { setImmediate } from 'node:timers/promises';

/** Long-running work, written as a generator that yields wherever it can be paused. */
export type Steps<T> = Generator<void, T, void>;

/** Input up to this size is processed without pausing. */
export const SMALL_BYTES = 64 * 1024;
/**
 * How many bytes of a larger input one step processes. V8 frees strings of this size promptly. The size is a multiple
 * of 3 and of 4, as base64 requires.
 */
export const STEP_BYTES = 48 * 1024;

/** How long work may run before it yields to other requests. */
export const SLICE_MS = 5;

/** Runs the steps, and yields to the event loop every few milliseconds. */
export async function runInSlices<T>(steps: Steps<T>): Promise<T> {
  // The first slice is a single step, because assembling the input may already have blocked the event loop.
  for (let sliceEnd = 0; ;) {
    const step = steps.next();
    if (step.done) return step.value;
    if (performance.now() < sliceEnd) continue;
    await setImmediate();
    sliceEnd = performance.now() + SLICE_MS;
  }
}

export function runAtOnce<T>(steps: Steps<T>): T {
  for (;;) {
    const step = steps.next();
    if (step.done) return step.value;
  }
}

/** Splits UTF-8 into pieces of about `STEP_BYTES`, without splitting a character. */
export function* utf8Pieces(bytes: Buffer): Generator<Buffer> {
  for (let start = 0; start < bytes.length;) {
    let end = start + STEP_BYTES;
    for (let more = 3; more > 0 && ((bytes[end] ?? 0) & 0xc0) === 0x80; more--) end++;
    yield bytes.subarray(start, end);
    start = end;
  }
}
