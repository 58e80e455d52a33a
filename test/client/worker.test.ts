import { once } from 'node:events';
import { Hopgate } from 'hopgate/client';
import { expect, it, vi } from 'vitest';
import { startFront } from '../support/front.js';
import { range, until } from '../support/until.js';
import { QUORUM, unique, useWorld } from '../support/world.js';

const world = useWorld();

/** Starts a worker, and records what it reports. */
function startWorker({ url }, queue, handler, options) {
  const seen = { errors: [], outcomes: [] };
  const worker = new Hopgate({ url }).queue(queue).work(handler, {
    onError: (error, delivery) => seen.errors.push({ code: error.code, message: error.message, body: delivery?.body }),
    onSettled: ({ body }, outcome) => seen.outcomes.push(`${body} ${outcome}`),
    ...options,
  });
  world.later(() => void worker.stop());
  return Object.assign(seen, { worker, settled: (count) => until(() => seen.outcomes.length >= count) });
}

/** Returns a handler whose jobs last until the test ends them. */
function heldJobs() {
  const jobs = [];
  const handler = (delivery, context) => new Promise((finish) => jobs.push({ ...delivery, context, finish }));
  world.later(() => jobs.forEach(({ finish }) => finish()));
  return { jobs, handler, started: (count) => until(() => jobs.length >= count) };
}

const leases = (queue, gateway = world.gateway) => gateway.metric(`hopgate_leases{queue="${queue}"}`);

it.each([
  ['classic', {}],
  ['quorum', QUORUM],
])('runs every job of a %s queue once, and joins the acks', async (_, args) => {
  const [front, queue] = [await startFront(world, world.gateway), await world.queue(args)];
  await world.amqp.send(queue, ...range(1000));
  const { worker, outcomes, errors, settled } = startWorker(front, queue, () => {}, { concurrency: 50 });
  await settled(1000);
  await worker.stop();
  expect([outcomes.sort(), errors]).toEqual([
    range(1000)
      .map((n) => `${n} done`)
      .sort(),
    [],
  ]);
  expect([await world.amqp.depth(queue), await leases(queue), front.requests.length < 100]).toEqual([0, 0, true]);
});

it('holds only the jobs that it can run, and acks one without waiting for the others', async () => {
  const [queue, { jobs, handler, started }] = [await world.queue(), heldJobs()];
  await world.amqp.send(queue, ...range(10));
  const { outcomes, settled } = startWorker(world.gateway, queue, handler, { concurrency: 3 });
  await started(3);
  expect([await world.amqp.depth(queue), await leases(queue)]).toEqual([7, 3]);
  jobs[1].finish();
  await Promise.all([started(4), settled(1)]);
  expect([outcomes, await world.amqp.depth(queue), await leases(queue)]).toEqual([['1 done'], 6, 3]);
});

it('acks a job while its next pull is waiting', async () => {
  const [front, queue, { jobs, handler, started }] = [
    await startFront(world, world.gateway),
    await world.queue(),
    heldJobs(),
  ];
  const { settled } = startWorker(front, queue, handler, { concurrency: 2 });
  await world.amqp.send(queue, 1);
  await started(1);
  await until(async () => (await world.gateway.metric('hopgate_waiting_polls')) > 0);
  jobs[0].finish();
  await settled(1);
  expect([front.to('ack').length, await leases(queue)]).toEqual([1, 0]);
});

it('renews the lease of a job that lasts several leases', async () => {
  const [front, queue, { jobs, handler }] = [await startFront(world, world.gateway), await world.queue(), heldJobs()];
  await world.amqp.send(queue, 1);
  const { outcomes, errors, settled } = startWorker(front, queue, handler, { leaseMs: 4500, concurrency: 2 });
  await until(() => front.to('extend').length >= 4 || errors.length > 0);
  jobs[0].finish();
  await settled(1);
  expect([outcomes, errors, jobs.length, jobs[0].context.signal.aborted]).toEqual([['1 done'], [], 1, false]);
});

it("retries a job that throws, and then dead-letters it with the error's message", async () => {
  const queue = await world.queue();
  await world.amqp.send(queue, 1);
  const fail = ({ attempt }) => Promise.reject(new Error(`Attempt ${attempt} \ud800${'é'.repeat(2000)}`));
  const { outcomes, errors, settled } = startWorker(world.gateway, queue, fail, { maxAttempts: 3, retryDelayMs: 0 });
  await settled(3);
  expect([outcomes, errors.length]).toEqual([['1 retried', '1 retried', '1 dead'], 3]);
  const [{ headers }] = await world.amqp.drain(`${queue}.dead`);
  expect(headers['x-hopgate-dead-reason']).toBe(`Attempt 3 \ufffd${'é'.repeat(505)}`);
});

it('stops by finishing and settling its running jobs, and takes no more', async () => {
  const [queue, { jobs, handler, started }] = [await world.queue(), heldJobs()];
  await world.amqp.send(queue, ...range(5));
  const { worker, outcomes, settled } = startWorker(world.gateway, queue, handler, { concurrency: 2 });
  await started(2);
  let hasStopped = false;
  const stopped = worker.stop().then(() => (hasStopped = true));
  jobs[0].finish();
  await settled(1);
  expect(hasStopped).toBe(false);
  jobs[1].finish();
  await stopped;
  expect(outcomes).toEqual(['0 done', '1 done']);
  expect((await world.amqp.drain(queue)).map(({ body, redelivered }) => [body, redelivered])).toEqual(
    [2, 3, 4].map((n) => [n, false]),
  );
});

it('ends a waiting pull when it stops, and requeues what a pull in flight brings', async () => {
  const [gateway, idle, busy] = [await world.start(), await world.queue(), await world.queue()];
  const waiting = startWorker(gateway, idle, expect.unreachable);
  await until(async () => (await world.amqp.consumers(idle)) === 1);
  await waiting.worker.stop();
  await expect.poll(() => gateway.metric('hopgate_waiting_polls')).toBe(0);

  const front = await startFront(world, gateway);
  await world.amqp.send(busy, 1);
  const { worker, errors } = startWorker(front, busy, expect.unreachable);
  front.intercept = () => void worker.stop();
  await worker.done;
  await expect.poll(() => world.amqp.depth(busy)).toBe(1);
  expect([errors, waiting.errors, front.to('nack').length]).toEqual([[], [], 1]);
});

it.each([1, 2])('reports an ack that the gateway refuses, with a concurrency of %i', async (concurrency) => {
  const [queue, { jobs, handler, started }] = [await world.queue(), heldJobs()];
  await world.amqp.send(queue, 1);
  const { outcomes, errors, settled } = startWorker(world.gateway, queue, handler, { concurrency });
  await started(1);
  await world.gateway.settle('ack', queue, jobs[0]);
  jobs[0].finish();
  await settled(1);
  expect([outcomes, errors]).toMatchObject([['1 lost'], [{ code: 'lease-lost', body: 1 }]]);
});

it('repeats an ack or a retry that did not reach the gateway', async () => {
  const [front, queue] = [await startFront(world, world.gateway), await world.queue()];
  await world.amqp.send(queue, 1, 2);
  const refused = new Set();
  front.intercept = ({ route, text }) => {
    if (!/"(ack|receipts)"/.test(text) || refused.has(route)) return undefined;
    return refused.add(route) && 503;
  };
  const handler = ({ body }) => body === 2 && Promise.reject(new Error('No'));
  const { outcomes, settled } = startWorker(front, queue, handler, { maxAttempts: 1 });
  await settled(2);
  expect([outcomes, [...refused]]).toEqual([
    ['1 done', '2 dead'],
    ['pull', 'ack', 'retry'],
  ]);
});

it('keeps the lease while an ack hangs', async () => {
  const [front, queue] = [await startFront(world, world.gateway), await world.queue()];
  await world.amqp.send(queue, 1);
  front.intercept = ({ text }) => text.includes('"ack"') && until(() => front.to('extend').length >= 4).then(() => 504);
  const { outcomes, settled } = startWorker(front, queue, () => {}, { leaseMs: 4500 });
  await settled(1);
  expect(outcomes).toEqual(['1 done']);
});

it('survives a thrown value that has no text, and a listener that throws', async () => {
  const queue = await world.queue();
  await world.amqp.send(queue, 1);
  const logged = vi.spyOn(console, 'error').mockImplementation(() => {});
  world.later(() => logged.mockRestore());
  const options = { maxAttempts: 1, onError: () => Promise.reject(new Error('From a listener')) };
  const { outcomes, settled } = startWorker(world.gateway, queue, () => Promise.reject(Object.create(null)), options);
  await settled(1);
  expect([outcomes, String(logged.mock.calls)]).toEqual([['1 dead'], 'Error: From a listener']);
});

it('aborts the jobs of a killed gateway, and goes on with its successor', async () => {
  const [first, queue] = [await world.start(), await world.queue()];
  await world.amqp.send(queue, 1);
  const reasons = [];
  const handler = async ({ redelivered }, { signal }) => {
    if (redelivered) return;
    await first.kill();
    if (!signal.aborted) await once(signal, 'abort');
    reasons.push(signal.reason.code);
  };
  const { outcomes, settled } = startWorker(first, queue, handler, { leaseMs: 3000 });
  await first.run.exited;
  const second = await world.start({ PORT: first.port });
  await settled(2);
  expect([outcomes, reasons, await leases(queue, second)]).toEqual([['1 lost', '1 done'], ['lease-lost'], 0]);
});

it('aborts a job whose lease has reached MAX_LEASE_MS', async () => {
  const [gateway, queue] = [await world.start({ MAX_LEASE_MS: 1000 }), await world.queue()];
  await world.amqp.send(queue, 1);
  const { outcomes, settled } = startWorker(gateway, queue, (_, { signal }) => once(signal, 'abort'), {
    leaseMs: 600,
    maxAttempts: 1,
  });
  await settled(1);
  await until(() => world.amqp.depth(`${queue}.dead`).catch(() => 0));
  expect(outcomes).toEqual(['1 lost']);
});

it('waits for a queue that does not exist yet, but stops at once on options that the gateway refuses', async () => {
  const queue = unique();
  const { errors, outcomes, settled } = startWorker(world.gateway, queue, () => {});
  await until(() => errors.length > 0);
  await world.amqp.send(await world.amqp.queue(queue), 1);
  await settled(1);
  expect([errors[0].code, outcomes]).toEqual(['queue-not-found', ['1 done']]);

  const refused = startWorker(world.gateway, queue, () => {}, { leaseMs: 1 });
  await expect(refused.worker.done).rejects.toMatchObject({ code: 'invalid-request' });
  expect(refused.errors).toHaveLength(1);
  expect(() => startWorker(world.gateway, queue, () => {}, { concurrency: 0 })).toThrow('concurrency');
});

it('answers a request', async () => {
  const queue = await world.queue();
  const { outcomes, errors, settled } = startWorker(world.gateway, queue, ({ body }, { reply }) =>
    reply({ body: 2 * body }),
  );
  const answer = await new Hopgate({ url: world.gateway.url }).queue(queue).request({ body: 21, timeoutMs: 60_000 });
  await settled(1);
  expect([answer.body, outcomes, errors]).toEqual([42, ['21 done'], []]);
});
