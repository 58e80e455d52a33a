import { expect } from 'vitest';
import { range, until } from './until.js';
import { QUORUM, unique } from './world.js';

export const SINGLE_ACTIVE = { 'x-single-active-consumer': true };
export const QUEUE_TYPES = [
  ['classic', {}],
  ['quorum', QUORUM],
];

export async function setControls(gateway, queue, controls) {
  const { status, body } = await gateway.put(`/v1/queues/${queue}/controls`, controls);
  expect([status, body.detail]).toEqual([200, undefined]);
  return body;
}

/** Sets controls through the first replica, and waits until all the replicas have them. */
export async function setEverywhere(replicas, queue, controls) {
  const inEffect = await setControls(replicas[0], queue, controls);
  for (const replica of replicas)
    await expect.poll(async () => (await replica.get(`/v1/queues/${queue}/controls`)).body).toEqual(inEffect);
}

/** Declares a queue that is ordered by the header `key`. */
export async function orderedQueue(world, replicas, args = {}, name = unique()) {
  const queue = await world.amqp.queue(name, { ...args, ...SINGLE_ACTIVE });
  await setEverywhere(replicas, queue, { orderBy: 'header.key' });
  return queue;
}

/** Publishes names such as `a1` over AMQP. The letters are the key. */
export function sendKeyed(amqp, queue, names, bodyOf = (name) => name) {
  return amqp.with(async (channel) => {
    await channel.confirmSelect();
    const envelopeOf = (name) => ({ routingKey: queue, durable: true, type: name, headers: { key: keyOf(name) } });
    await Promise.all(names.map((name) => channel.basicPublish(envelopeOf(name), bodyOf(name))));
  });
}

const keyOf = (name) => name.replace(/\d+$/, '');
export const namesOf = (deliveries) => deliveries.map(({ type }) => type);

/** Returns `count` names for each key, with the keys interleaved. */
export const interleaved = (keys, count) => range(count).flatMap((n) => [...keys].map((key) => `${key}${n}`));

export const heldBy = async (replica, queue) =>
  (await replica.metric(`hopgate_queue_messages_held{queue="${queue}"}`)) ?? 0;

/** Records when each message is handed out and finished, and finds every break of a key's order. */
export class OrderLedger {
  faults = [];
  finished = new Set();
  mostAtOnce = 0;
  running = new Map();

  begin(name) {
    const key = keyOf(name);
    const number = Number(name.slice(key.length));
    if (number > 0 && !this.finished.has(`${key}${number - 1}`)) this.faults.push(`${name} came early`);
    if (this.finished.has(`${key}${number + 1}`)) this.faults.push(`${name} came after its successor`);
    if (this.running.has(key) && this.running.get(key) !== name) this.faults.push(`${name} overlapped`);
    this.running.set(key, name);
    this.mostAtOnce = Math.max(this.mostAtOnce, this.running.size);
  }

  /** Call this before the settlement is sent. */
  end(name, isFinished) {
    if (this.running.get(keyOf(name)) === name) this.running.delete(keyOf(name));
    if (isFinished) this.finished.add(name);
  }

  /**
   * Runs workers until `total` messages are finished. Each call goes to the next replica, and some attempts fail.
   * @param replicas may change while the workers run
   */
  async work(replicas, queue, total, { workers = 6, failEvery = 7, onFinished = () => {} } = {}) {
    let [calls, attempts, stopped] = [0, 0, false];
    const call = (route, body) =>
      replicas[calls++ % replicas.length].fast(`/v1/queues/${queue}/${route}`, body).catch(() => ({ body: {} }));
    const run = async () => {
      while (!stopped) {
        const { body } = await call('pull', { waitMs: 200, leaseMs: 600_000 });
        if (!body.messages) await until(() => Promise.any(replicas.map((each) => each.isReady())).catch(() => false));
        for (const { type: name, receipt } of body.messages ?? []) {
          this.begin(name);
          await call('extend', { receipts: [receipt], leaseMs: 600_000 });
          const fails = ++attempts % failEvery === 0;
          this.end(name, !fails);
          const [route, options] = attempts % 2 ? ['nack'] : ['retry', { delayMs: 10, maxAttempts: 1000 }];
          const settle = () => call(fails ? route : 'ack', { receipts: [receipt], ...(fails && options) });
          await until(async () => [200, 410].includes((await settle()).body.results?.[0].status));
          if (!fails) await onFinished(this.finished.size);
        }
      }
    };
    const running = Promise.all(range(workers).map(run));
    await Promise.race([running, until(() => this.finished.size >= total, 'every message', 150_000)]).finally(
      () => (stopped = true),
    );
    await running;
  }
}
