import { useEffect, useState } from 'preact/hooks';
import { describeProblem, gateway, hasCode, type Hopgate, HopgateError, key, keyPrompt } from './connection.js';
import { health } from './health.js';
import { poll } from './poll.js';

// Longer than the gateway waits for the broker, so that its error arrives first.
const TIMEOUT_MS = 12_000;
// The gateway counts and logs each refusal.
const AFTER_FORBIDDEN_MS = 60_000;

/** Something that the page reads again and again. */
export interface Reading<Data> {
  /** Undefined until it is known. If there is also a `problem`, this is the last known value. */
  data?: Data;
  /** When `data` was read. */
  at?: number;
  problem?: string;
  isForbidden?: boolean;
  /** Reads it again now. An answer that was already on its way is dropped. */
  refresh(): void;
}

interface State<Data> extends Omit<Reading<Data>, 'refresh'> {
  subject?: string;
}

/** Says why nothing can be read at the moment. */
function obstacle(): string | undefined {
  if (keyPrompt.value === 'dismissed') return 'The gateway needs a key.';
  return health.value.outage === 'gateway' ? 'The gateway is not answering.' : undefined;
}

/**
 * @param read reads the value, or is false if there is nothing to read. It may depend only on `subject`.
 * @param subject names what is read. The value of another subject is never returned.
 */
export function useReading<Data>(
  everyMs: number,
  read: ((hopgate: Hopgate, signal: AbortSignal, previous?: Data) => Promise<Data>) | false,
  subject = '',
): Reading<Data> {
  const [state, setState] = useState<State<Data>>({});
  const [refreshes, setRefreshes] = useState(0);
  const isActive = read !== false && keyPrompt.value === undefined;
  const known = read && state.subject === subject ? state : {};
  useEffect(() => {
    if (!isActive) return undefined;
    let last = known;
    return poll(everyMs, async (signal) => {
      try {
        last = { data: await read(gateway(TIMEOUT_MS), signal, last.data), at: Date.now() };
      } catch (error) {
        const staysTrue = error instanceof HopgateError && (error.transient || error.status === 401);
        last = { ...(staysTrue && last), problem: describeProblem(error), isForbidden: hasCode(error, 'forbidden') };
      }
      if (!signal.aborted) setState({ ...last, subject });
      return last.isForbidden ? AFTER_FORBIDDEN_MS : undefined;
    });
  }, [isActive, subject, key.value, refreshes]);
  const problem = (read && obstacle()) || known.problem;
  return { ...known, problem, refresh: () => setRefreshes((count) => count + 1) };
}

/** Returns the value only if it is current. */
export const current = <Data>({ data, problem }: Reading<Data>): Data | undefined => (problem ? undefined : data);
