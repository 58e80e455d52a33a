import { afterAll, afterEach, beforeAll, beforeEach, expect, inject } from 'vitest';
import { Amqp } from './amqp.js';
import { Management, TestBroker } from './broker.js';
import { Gateway } from './gateway.js';
import { addDatabase, UNUSUAL_SETTINGS } from './postgres.js';
import { Proxy } from './proxy.js';

let names = 0;
export const unique = (prefix = 'q') => `${prefix}${++names}`;

/**
 * Sets up a vhost, an independent AMQP client and a gateway for one test file. Anything that a test starts through the
 * world is stopped after that test. The test fails if a gateway crashed or logged an error.
 *
 * @param options.env the gateway's settings, a function that returns them, or false to start no gateway
 * @param options.ownBroker options for a private broker that this file may disrupt
 */
export function useWorld({ env = {}, ownBroker } = {}) {
  const forFile = [];
  let cleanups = forFile;
  const gateways = new Set();
  const world = {
    later: (cleanup) => cleanups.push(cleanup),

    async start(settings = {}, options = {}) {
      const gateway = await Gateway.start({ AMQP_URL: world.url, ...settings }, { ...options, ready: false });
      gateways.add(gateway);
      world.later(gateway.kill);
      if (options.ready !== false) await gateway.ready();
      return gateway;
    },

    /**
     * Starts a gateway whose network the test controls through `gateway.proxy`.
     * @param options.crowded lengthens the heartbeat interval, for tests with thousands of clients. The proxy cannot
     * forward heartbeats while this process is busy opening those clients.
     * @param options.refusing makes the broker unreachable at first, so the gateway is returned before it is ready.
     */
    async startBehindProxy(settings, { crowded, refusing = false, vhost = world.vhost, command } = {}) {
      const proxy = Object.assign(await Proxy.start(world.broker.amqpPort), { refusing });
      world.later(() => proxy.close());
      const AMQP_URL = world.broker.url(vhost, { port: proxy.port }) + (crowded ? '?heartbeat=60' : '');
      return Object.assign(await world.start({ AMQP_URL, ...settings }, { command, ready: !refusing }), { proxy });
    },

    /** Creates another vhost, for a test that sets vhost-wide policies or limits. */
    async ownVhost(settings) {
      const vhost = await world.broker.addVhost(settings);
      const url = world.broker.url(vhost);
      const amqp = new Amqp(url);
      world.later(() => (amqp.close(), world.broker.api('DELETE', `vhosts/${vhost}`)));
      return {
        vhost,
        amqp,
        start: (env, options) => world.start({ AMQP_URL: url, ...env }, options),
        setPolicy: (definition, { name = 'all', ...rest } = {}) =>
          world.broker.api('PUT', `policies/${vhost}/${name}`, {
            pattern: '.*',
            'apply-to': 'queues',
            definition,
            ...rest,
          }),
        queues: async () =>
          (await world.broker.api('GET', `queues/${vhost}?disable_stats=true`)).map(({ name }) => name),
      };
    },

    /** Creates a broker user with these permissions on the vhost, and these limits. Returns the user's AMQP URL. */
    async user(permissions = {}, limits = {}) {
      const name = unique(world.vhost);
      await world.broker.api('PUT', `users/${name}`, { password: name, tags: '' });
      world.later(() => world.broker.api('DELETE', `users/${name}`));
      const all = { configure: '.*', write: '.*', read: '.*' };
      await world.broker.api('PUT', `permissions/${world.vhost}/${name}`, { ...all, ...permissions });
      for (const [limit, value] of Object.entries(limits))
        await world.broker.api('PUT', `user-limits/${name}/${limit}`, { value });
      return world.broker.url(world.vhost, { login: `${name}:${name}` });
    },

    /** Creates an empty database with unusual settings, and returns its URL through PgBouncer in transaction mode. */
    async database(options) {
      const direct = await addDatabase(inject('postgres'), { settings: UNUSUAL_SETTINGS, ...options });
      return new URL(new URL(direct).pathname, inject('pooler')).href;
    },

    /** Creates an empty database with the default settings, and returns its URL with no pooler. */
    plainDatabase: (options) => addDatabase(inject('postgres'), options),

    queue: (args, options) => world.amqp.queue(unique(), args, options),
    exchange: (type, options) => world.amqp.exchange(unique('x'), type, options),

    /** Declares an exchange and a queue that is bound to it. */
    async route(type = 'topic', routingKey = '#', args = {}) {
      const [exchange, queue] = [await world.exchange(type), await world.queue()];
      await world.amqp.bind(queue, exchange, routingKey, args);
      return { exchange, queue };
    },

    listed: async (kind) => (await world.broker.api('GET', `${kind}/${world.vhost}`)).map(({ name }) => name),
  };
  const cleanUp = async (list) => {
    for (const cleanup of list.splice(0).reverse()) await cleanup();
  };

  beforeAll(async () => {
    world.broker = ownBroker
      ? await TestBroker.start(typeof ownBroker === 'function' ? await ownBroker() : ownBroker)
      : new Management(inject('broker'));
    world.vhost = await world.broker.addVhost();
    world.later(() => (ownBroker ? world.broker.kill() : world.broker.api('DELETE', `vhosts/${world.vhost}`)));
    world.url = world.broker.url(world.vhost);
    world.amqp = new Amqp(world.url);
    world.later(() => world.amqp.close());
    if (env) world.gateway = await world.start(typeof env === 'function' ? await env(world) : env);
  });
  beforeEach(() => void (cleanups = []));
  afterEach(async () => {
    const faults = [...gateways].flatMap(({ logs, run }) =>
      run.code ? [run.output] : logs.filter(({ level }) => level === 'error'),
    );
    await cleanUp(cleanups);
    cleanups = forFile;
    for (const gateway of gateways) if (gateway.run.code !== undefined) gateways.delete(gateway);
    expect(faults).toEqual([]);
  });
  afterAll(() => cleanUp(forFile));
  return world;
}

/** Joins a response's status with its problem's `code` and `published`, for one-line assertions. */
export const verdict = ({ status, body }) => [status, body.code, body.published].filter(Boolean).join(' ');

export const statuses = (results) => results.map(({ status }) => status);
export const bodiesOf = (deliveries) => deliveries.map(({ body }) => body);
export const QUORUM = { 'x-queue-type': 'quorum' };
export const STREAM = { 'x-queue-type': 'stream' };
