import { connect } from 'node:net';
import { Agent } from 'node:http';
import { expect, it } from 'vitest';
import { Client } from '../support/gateway.js';
import { SteadyLoad } from '../support/steady-load.js';
import { range, until } from '../support/until.js';
import { statuses, useWorld, verdict } from '../support/world.js';

const world = useWorld();
/** These timeouts are longer than any test, so a replica cannot exit merely because one of them expired. */
const PATIENT = { SHUTDOWN_HANDOVER_MS: 600_000, SHUTDOWN_GRACE_MS: 1_200_000 };

/** Sends SIGTERM, and waits until the replica starts to shut down. */
async function terminate(gateway) {
  void gateway.stop('SIGTERM');
  await until(() => gateway.run.output.includes('Shutting down'));
}

/** Returns a client that has one idle connection to the gateway. */
async function keptAlive(gateway) {
  const client = new Client(gateway.url, {}, new Agent({ keepAlive: true, maxSockets: 1 }));
  world.later(() => client.agent.destroy());
  await client.fast('/healthz', undefined, undefined, 'GET');
  return Object.assign(client, { socket: await until(() => Object.values(client.agent.freeSockets)[0]?.[0]) });
}

it.each([
  ['holds a lease', 1],
  ['holds no lease', 0],
])('fails no request from clients that never retry, while a replica that %s is replaced', async (_, leases) => {
  const old = await world.start(PATIENT);
  const [queue, long] = [await world.queue(), await world.queue()];
  await world.amqp.send(long, ...range(leases));
  const held = await old.pull(long, { waitMs: 10_000 * leases, leaseMs: 600_000 });
  // As with a Kubernetes Service, changing the target affects only new connections.
  let target = old;
  const load = new SteadyLoad({ connect: () => connect(target.port, '127.0.0.1'), queue });
  world.later(() => load.stop());
  await load.progress(50);

  await terminate(old);
  // The load balancer has not been updated yet, so the old replica still receives new connections.
  await load.progress(50);
  target = world.gateway;
  old.closeConnections();
  await until(() => old.run.output.includes('The handover has ended'));
  await load.progress(50);
  if (leases) expect(statuses(await world.gateway.settle('ack', long, held))).toEqual([200]);
  expect(await old.run.exited).toBe(0);
  await load.progress(50);
  expect(await load.outcome(world.amqp)).toEqual({ failures: [], lost: [], duplicates: 0 });
});

it('reports not ready during the handover, but responds on each open connection and then closes it', async () => {
  const gateway = await world.start(PATIENT);
  const [queue, empty] = [await world.queue(), await world.queue()];
  const [idle, polling] = [await keptAlive(gateway), await keptAlive(gateway)];
  const poll = polling.post(`/v1/queues/${empty}/pull`, { waitMs: 60_000 });
  await expect.poll(() => gateway.metric('hopgate_waiting_polls')).toBe(1);

  await terminate(gateway);
  expect(await poll).toMatchObject({ status: 200, body: { messages: [] }, headers: { connection: 'close' } });
  expect(verdict(await gateway.get('/readyz?throughOutages=true'))).toBe('503 shutting-down');
  expect(await gateway.pull(empty, { waitMs: 60_000 })).toEqual([]);
  gateway.closeConnections();
  expect(idle.socket.readyState).toBe('open');
  expect(await idle.publish(queue, { body: 1 })).toMatchObject({ status: 200, headers: { connection: 'close' } });
  expect([await gateway.run.exited, await world.amqp.bodies(queue)]).toEqual([0, [1]]);
});

it('staggers the closing of event streams', async () => {
  const gateway = await world.start(PATIENT);
  const path = '/v1/exchanges/amq.fanout/events';
  const streams = await Promise.all(range(100).map(() => gateway.subscribe(path)));
  const closedAt = [];
  for (const { response } of streams) response.on('close', () => closedAt.push(performance.now()));
  await terminate(gateway);
  for (const stream of streams) expect(await stream.closedWith()).toMatchObject({ code: 'shutting-down' });
  await expect.poll(() => closedAt.length).toBe(100);
  expect(closedAt.at(-1) - closedAt[0]).toBeGreaterThan(1000);
});

it.each([
  ['SHUTDOWN_HANDOVER_MS', { ...PATIENT, SHUTDOWN_HANDOVER_MS: 100 }, 'SIGTERM'],
  ['half of SHUTDOWN_GRACE_MS', { ...PATIENT, SHUTDOWN_GRACE_MS: 200 }, 'SIGTERM'],
  ['Ctrl-C', PATIENT, 'SIGINT'],
])('does not wait for idle connections after %s', async (_, settings, signal) => {
  const gateway = await world.start(settings);
  const { socket } = await keptAlive(gateway);
  void gateway.stop(signal);
  // This poll times out well before the keep-alive timeout would close the idle connection.
  await expect.poll(() => [gateway.run.code, socket.destroyed]).toEqual([0, true]);
});

it('closes idle connections before it starts refusing work, even while a lease keeps it running', async () => {
  const gateway = await world.start({ ...PATIENT, SHUTDOWN_HANDOVER_MS: 100 });
  const queue = await world.queue();
  await world.amqp.send(queue, 1);
  await gateway.pull(queue, { leaseMs: 600_000 });
  const { socket } = await keptAlive(gateway);
  await terminate(gateway);
  await expect.poll(() => socket.destroyed).toBe(true);
  expect(verdict(await new Client(gateway.url).publish(queue, { body: 2 }))).toBe('503 shutting-down no');
});

it.each([
  ['Ctrl-C', PATIENT, 'SIGINT'],
  ['SHUTDOWN_HANDOVER_MS=0', { ...PATIENT, SHUTDOWN_HANDOVER_MS: 0 }, 'SIGTERM'],
])('returns 503 on an open connection, instead of resetting it, after %s', async (_, settings, signal) => {
  const gateway = await world.start(settings);
  const queue = await world.queue();
  await world.amqp.send(queue, 1);
  await gateway.pull(queue, { leaseMs: 600_000 });
  const client = await keptAlive(gateway);
  void gateway.stop(signal);
  await until(() => gateway.run.output.includes('Waiting for work in progress'));
  expect(client.socket.readyState).toBe('open');
  expect(verdict(await client.publish(queue, { body: 2 }))).toBe('503 shutting-down no');
});
