import { useEffect, useState } from 'preact/hooks';
import { type Delivery, describeProblem, gateway } from '../api/connection.js';
import { health } from '../api/health.js';
import type { Outcome } from '../ui/action.js';

const MAX_SHOWN = 50;

export interface TailSource {
  kind: 'exchange' | 'stream';
  name: string;
  pattern: string;
}

interface Tailed {
  id: number;
  delivery: Delivery;
}

interface Tail {
  /** Newest first. */
  messages: Tailed[];
  status?: Outcome;
  hasFailed?: boolean;
  isSubscribed?: boolean;
  hasGap?: boolean;
}

async function follow(
  { kind, name, pattern }: TailSource,
  signal: AbortSignal,
  update: (change: Partial<Tail>) => void,
): Promise<void> {
  const source = gateway()[kind](name);
  const deliveries = source.subscribe({
    routingKey: pattern || undefined,
    signal,
    onReady: () => update({ isSubscribed: true }),
    onGap: () => update({ hasGap: true }),
    onError: (error) => update({ isSubscribed: false, status: ['warn', `${describeProblem(error)} Trying again…`] }),
  });
  const messages: Tailed[] = [];
  let [id, isFramePending] = [0, false];
  for await (const delivery of deliveries) {
    if (messages.unshift({ id: id++, delivery }) > MAX_SHOWN) messages.pop();
    // Render at most once per frame, so that the page keeps up with a busy exchange.
    if (isFramePending) continue;
    isFramePending = true;
    requestAnimationFrame(() => {
      isFramePending = false;
      update({ messages: [...messages] });
    });
  }
}

/** An event stream stays open while the gateway is frozen or has no broker, so it alone does not prove "live". */
function statusOf({ status, isSubscribed, hasGap }: Tail): Outcome | undefined {
  const { outage, label } = health.value;
  if (!isSubscribed) return status;
  if (outage) return ['bad', `Not receiving. ${label}.`];
  return hasGap ? ['warn', 'Live, but messages may have been missed.'] : ['good', 'Live.'];
}

/** Follows the source while it is set and the component is rendered. */
export function useTail(source?: TailSource): Tail {
  const [tail, setTail] = useState<Tail>({ messages: [] });
  useEffect(() => {
    if (!source) return undefined;
    const stop = new AbortController();
    const update = (change: Partial<Tail>): void => {
      if (!stop.signal.aborted) setTail((before) => ({ ...before, ...change }));
    };
    setTail({ messages: [], status: ['', 'Connecting…'] });
    follow(source, stop.signal, update).catch((error: unknown) =>
      update({ isSubscribed: false, hasFailed: true, status: ['bad', describeProblem(error)] }),
    );
    return () => {
      update({ isSubscribed: false, status: ['', `Stopped tailing ${source.name}.`] });
      stop.abort();
    };
  }, [source]);
  return { ...tail, status: statusOf(tail) };
}
