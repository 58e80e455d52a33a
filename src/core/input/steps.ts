import { setImmediate } from 'node:timers/promises';

/** Long work that yields wherever it may be interrupted. */
export type Steps<T> = Generator<void, T, void>;

/** Input up to this size is dealt with in one go. */
export const SMALL_BYTES = 64 * 1024;
/** How much of a larger input one step deals with. V8 frees text of this size at once. It is a multiple of 3 and 4, for base64. */
export const STEP_BYTES = 48 * 1024;

/** How long work may go on before other requests get a turn. */
export const SLICE_MS = 5;

/** Does the work, and lets other requests in every few milliseconds. */
export async function runInSlices<T>(steps: Steps<T>): Promise<T> {
  // The first slice is one step, since the input has just been put together, which can itself take a while.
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

/** UTF-8 in pieces of about a step each, none of which ends inside a character. */
export function* utf8Pieces(bytes: Buffer): Generator<Buffer> {
  for (let start = 0; start < bytes.length;) {
    let end = start + STEP_BYTES;
    for (let more = 3; more > 0 && ((bytes[end] ?? 0) & 0xc0) === 0x80; more--) end++;
    yield bytes.subarray(start, end);
    start = end;
  }
}
