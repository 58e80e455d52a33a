import { signal } from '@preact/signals';
import { useEffect } from 'preact/hooks';
import type { Tone } from '../ui/format.js';
import { gateway, hasCode } from './connection.js';
import { poll } from './poll.js';

const CHECK_EVERY_MS = 1000;
// A frozen gateway keeps its connections open, so only a timeout reveals it.
const TIMEOUT_MS = 3000;

interface Health {
  tone: Tone;
  label: string;
  /** What is unavailable. */
  outage?: 'gateway' | 'broker';
}

export const health = signal<Health>({ tone: '', label: 'Connecting…' });

async function check(): Promise<Health> {
  try {
    const { blocked } = await gateway(TIMEOUT_MS).ready();
    return blocked ? { tone: 'warn', label: `Broker alarm: ${blocked}` } : { tone: 'good', label: 'Broker connected' };
  } catch (error) {
    if (hasCode(error, 'shutting-down')) return { tone: 'warn', label: 'Replica draining' };
    if (hasCode(error, 'broker-unavailable')) return { tone: 'bad', label: 'Broker unavailable', outage: 'broker' };
    return { tone: 'bad', label: 'Gateway not answering', outage: 'gateway' };
  }
}

export function useHealthChecks(): void {
  useEffect(
    () =>
      poll(CHECK_EVERY_MS, async () => {
        const found = await check();
        if (found.label !== health.peek().label) health.value = found;
      }),
    [],
  );
}
