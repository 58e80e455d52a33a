import { setTimeout as sleep } from 'node:timers/promises';
import { range } from '../test/support/until.js';
import { BACK_OFF_MS, LEASE_MS } from './actors.js';

export const ORDERED_QUEUES = ['ordered.classic', 'ordered.quorum'];
const KEYS_PER_QUEUE = 20;
const PAUSE_MS = 100;
const MAX_UNFINISHED = 3000;

/**
 * Checks each key's order. A key's messages are published one after the other, so those that were confirmed have a
 * known order. A message that was not confirmed can arrive at any time, and is not checked.
 */
export class KeyLedger {
  finished = 0;
  violations = [];
  /** By queue and key: the confirmed messages that are not finished, and the latest one that was delivered. */
  keys = new Map();

  keyOf(queue, key) {
    const id = `${queue} ${key}`;
    if (!this.keys.has(id))
      this.keys.set(id, { id, sent: 0, confirmed: new Set(), open: new Set(), done: new Set(), latest: 0 });
    return this.keys.get(id);
  }

  get unfinished() {
    return [...this.keys.values()].reduce((sum, { open }) => sum + open.size, 0);
  }

  confirm(state, n) {
    state.confirmed.add(n);
    if (!state.done.has(n)) state.open.add(n);
  }

  /** @param mayRepeat whether the queue can forget an ack, as a classic queue does when the broker is killed */
  deliver(state, n, mayRepeat) {
    const overtaken = [...state.open].find((earlier) => earlier < n);
    if (overtaken) this.violations.push(`${state.id}: ${n} was delivered before ${overtaken} was finished`);
    if (!mayRepeat && state.confirmed.has(n) && n < state.latest)
      this.violations.push(`${state.id}: ${n} was delivered after ${state.latest}`);
    state.latest = Math.max(state.latest, n);
  }

  /** Call this before the ack is sent. */
  finish(state, n) {
    if (!state.done.has(n)) this.finished++;
    state.done.add(n);
    state.open.delete(n);
  }
}

const callerOf = (replicas, random, queue) => (route, body) =>
  random
    .pick(replicas)
    .fast(`/v1/queues/${queue}/${route}`, body)
    .catch(() => undefined);

/** Publishes one message for each key at a time. */
export async function orderedPublisher({ replicas, keyLedger, publishing }, random, queue) {
  const call = callerOf(replicas, random, queue);
  for (; publishing(); await sleep(PAUSE_MS)) {
    if (keyLedger.unfinished > MAX_UNFINISHED) continue;
    const states = range(KEYS_PER_QUEUE).map((key) => keyLedger.keyOf(queue, key));
    const messages = states.map((state, key) => ({ headers: { key }, body: ++state.sent }));
    const response = await call('publish/batch', messages);
    for (const [key, { status }] of (response?.body.results ?? []).entries())
      if (status === 200) keyLedger.confirm(states[key], messages[key].body);
  }
}

/** Acks, nacks and retries its jobs, and lets a few leases expire. */
export async function orderedWorker({ replicas, keyLedger, working }, random, queue) {
  const call = callerOf(replicas, random, queue);
  const runJob = async ({ headers, body: n, receipt }) => {
    const state = keyLedger.keyOf(queue, headers.key);
    const { lease: other } = state;
    state.lease = receipt;
    keyLedger.deliver(state, n, queue.endsWith('classic'));
    // The lease of a worker that has not begun to settle must have ended, or the key has two leases.
    const extended = other && (await call('extend', { receipts: [other], leaseMs: 100 }));
    if (extended?.status === 200) keyLedger.violations.push(`${state.id}: ${n} was leased beside another message`);
    await sleep(random.between(0, 5));
    if (random.chance(0.001)) return;
    if (state.lease === receipt) state.lease = undefined;
    const action = random.chance(0.05) ? random.pick(['nack', 'retry']) : 'ack';
    if (action === 'ack') keyLedger.finish(state, n);
    const options = action === 'retry' && { delayMs: random.between(0, 200), maxAttempts: 1000 };
    await call(action, { receipts: [receipt], ...options });
  };
  while (working()) {
    const pulled = await call('pull', { max: random.between(1, 10), waitMs: 500, leaseMs: LEASE_MS });
    if (pulled?.status !== 200) await sleep(BACK_OFF_MS);
    await Promise.all((pulled?.body.messages ?? []).map(runJob));
  }
}
