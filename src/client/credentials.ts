import { HopgateError, invalid, messageOf } from './error.js';

export type KeySource = string | (() => Promise<string | undefined> | string | undefined);

/** `fetch` would refuse such a key with an error that contains it. */
function checked(key: string | undefined): string | undefined {
  const trimmed = key?.trim();
  if (trimmed && !/^[\x21-\x7e]+$/.test(trimmed)) throw invalid('The key must be printable ASCII with no spaces.');
  return trimmed || undefined;
}

/** Keeps a key until the gateway refuses it. Concurrent requests share one call of the user's function. */
export class Credentials {
  // These fields are hidden at run time too, so that logging a client or a queue does not print the key.
  readonly #source?: KeySource;
  #current?: Promise<string | undefined>;

  constructor(source?: KeySource) {
    this.#source = source;
    if (typeof source !== 'function') this.#current = Promise.resolve(checked(source));
  }

  get(): Promise<string | undefined> {
    this.#current ??= this.ask();
    return this.#current;
  }

  /** Forgets a key that `get` returned, unless it was already replaced. Returns whether a new one can be had. */
  discard(key: Promise<string | undefined>): boolean {
    const canRenew = typeof this.#source === 'function';
    if (canRenew && this.#current === key) this.#current = undefined;
    return canRenew;
  }

  private async ask(): Promise<string | undefined> {
    try {
      return checked(await (this.#source as Exclude<KeySource, string>)());
    } catch (cause) {
      const detail = `The function that supplies the key failed: ${messageOf(cause)}`;
      throw new HopgateError({ status: 0, code: 'key-unavailable', detail, cause });
    }
  }
}
