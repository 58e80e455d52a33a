import { once } from 'node:events';
import { connect } from 'node:net';
import { createServer } from 'node:tls';
import { expect, it } from 'vitest';
import { freePorts } from '../../../dist/cli/local-broker/free-port.js';
import { makeCertificates } from '../../support/certificates.js';
import { Proxy } from '../../support/proxy.js';
import { startRedis } from '../../support/redis.js';
import { range, until } from '../../support/until.js';
import { statuses, unique, useWorld, verdict } from '../../support/world.js';

const world = useWorld({ env: false });
const password = 'Grün£:2027/hunter2';
const login = `:${encodeURIComponent(password)}@`;

async function start(more) {
  const redis = await startRedis({ password, more });
  world.later(redis.stop);
  return redis;
}

const keyed = (gateway, queue, key = unique('key')) => gateway.publish(queue, { body: 1 }, { 'idempotency-key': key });
const causes = ({ logs }) => logs.filter(({ msg }) => msg === 'Cannot use Redis').map(({ cause }) => cause);

it('recovers from a failover behind one address, and names the cause of each Redis error', async () => {
  const [old, next, queue] = await Promise.all([start(), start(), world.queue()]);
  const address = await Proxy.start(old.port);
  world.later(() => address.close());
  const gateway = await world.start({ REDIS_URL: `redis://${login}127.0.0.1:${address.port}` });
  const outcome = async () => {
    const response = await keyed(gateway, queue);
    return `${verdict(response)} ${response.body.detail ?? ''}`.trim();
  };
  expect(await outcome()).toBe('200');

  old.cli('replicaof', '127.0.0.1', next.port);
  expect(await outcome()).toMatch(/^503 broker-unavailable no .*READONLY/);
  address.target = next.port;
  await expect.poll(outcome).toBe('200');

  next.cli('config', 'set', 'maxmemory', '1');
  expect(await outcome()).toContain('out of memory');
  next.cli('config', 'set', 'maxmemory', '0', 'requirepass', 'another');
  address.cut();
  await expect.poll(outcome).toContain('refused the user name or password');
  expect(causes(gateway).join()).toMatch(/READONLY.*OOM.*password/);
  expect(causes(gateway).filter((cause) => cause.includes('READONLY'))).toHaveLength(1);
  expect(gateway.run.output).not.toContain('hunter2');
});

it('connects over TLS with SNI, even if the URL scheme is in upper case', async () => {
  const [redis, queue, { file, server: tls }] = [await start(), await world.queue(), makeCertificates()];
  const names = [];
  const server = createServer(tls, (socket) => {
    names.push(socket.servername);
    const onward = connect(redis.port, '127.0.0.1');
    for (const end of [socket, onward]) end.on('error', () => {});
    socket.pipe(onward).pipe(socket);
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  world.later(() => server.close());
  const REDIS_URL = `REDISS://${login}localhost:${server.address().port}`;
  const [trusting, wary] = await Promise.all([
    world.start({ REDIS_URL, NODE_EXTRA_CA_CERTS: file('ca.pem') }),
    world.start({ REDIS_URL }),
  ]);
  await expect.poll(async () => (await keyed(trusting, queue)).status).toBe(200);
  expect(new Set(names)).toEqual(new Set(['localhost']));
  await expect.poll(async () => (await keyed(wary, queue)).body.detail).toMatch(/TLS handshake \(.*VERIFY/);
});

it('stores every idempotency key on a Redis Cluster, starting with the first request', async () => {
  const buses = await freePorts(2);
  const nodes = await Promise.all(buses.map((bus) => start(['--cluster-enabled', 'yes', '--cluster-port', bus])));
  nodes.forEach(({ cli }, n) => cli('cluster', 'addslotsrange', n * 8192, n * 8192 + 8191));
  nodes[0].cli('cluster', 'meet', '127.0.0.1', nodes[1].port, buses[1]);
  const gateway = await world.start({ REDIS_URL: `redis://${login}127.0.0.1:${nodes[0].port}` });
  await until(() => nodes.every(({ cli }) => cli('cluster', 'info').includes('cluster_state:ok')));
  const queue = await world.queue();
  for (const replayed of [undefined, 'true']) {
    const responses = await Promise.all(range(20).map((n) => keyed(gateway, queue, `cluster-${n}`)));
    expect(statuses(responses)).toEqual(Array(20).fill(200));
    expect(new Set(responses.map(({ headers }) => headers['idempotency-replayed']))).toEqual(new Set([replayed]));
  }
  expect([await world.amqp.depth(queue), ...nodes.map(({ cli }) => cli('dbsize') > 0)]).toEqual([20, true, true]);
});
