import { expect, it } from 'vitest';
import { loadSettings } from '../../dist/core/config/load-settings.js';
import { Gateway } from '../../dist/gateway.js';
import { Log } from '../../dist/core/logging/log.js';
import { useWorld } from '../support/world.js';

const world = useWorld({ env: false });

// These routes need no credentials. An incoming webhook verifies a signature instead.
const PUBLIC = /^\/(|healthz|readyz|openapi\.json|client\.js|console\/.*|docs(\/.*)?|v1\/inbound\/name)$/;
// These routes serve any authenticated caller, but return only what that caller's scopes already allow.
const SELF_LIMITING = ['/v1/about', '/v1/queues', '/v1/exchanges', '/v1/tokens'];
// These routes refuse with the same statuses as RabbitMQ's management API.
const REFUSALS = { '/api/exchanges/name/name/publish': 400, '/api/queues/name/name/get': 401 };

/** Lists the routes from the router itself, so that undocumented routes are included. */
function registeredRoutes(fastify) {
  const prefixes = [];
  return fastify
    .printRoutes({ commonPrefix: false })
    .split('\n')
    .flatMap((line) => {
      const [, indent, part, methods] = /^(.*?)[├└]── (.*?)(?: \(([A-Z, ]+)\))?$/.exec(line) ?? [];
      if (part === undefined) return [];
      prefixes.splice(indent.length / 4, Infinity, part);
      return (methods?.split(', ') ?? []).map((method) => ({
        method,
        url: prefixes.join('').replace(/:[\w|:]+/g, 'name'),
      }));
    });
}

it('denies every route without credentials or a matching scope, and always denies a route with no rule', async () => {
  const settings = loadSettings({
    AMQP_URL: world.url,
    PORT: '0',
    API_KEY: 'the-admin-key',
    TOKEN_SECRET: '5f1c9e0a7b3d48e6a2c4f8091b7d3e65',
  });
  const gateway = await Gateway.create(settings, {}, new Log('silent'));
  const fastify = gateway.app.getHttpAdapter().getInstance();
  fastify.get('/forgotten', () => 'open');
  const base = await gateway.listen();
  world.later(() => gateway.stop());
  const call = (method, url, key, body) =>
    fetch(base + url, { method, body, headers: key ? { authorization: `Bearer ${key}` } : {} });
  const { token } = await (
    await call('POST', '/v1/tokens', 'the-admin-key', '{"scopes":["read:queue/another"]}')
  ).json();

  expect((await call('GET', '/forgotten', 'the-admin-key')).status).toBe(403);
  const routes = registeredRoutes(fastify).filter(({ url }) => !PUBLIC.test(url) && url !== '/forgotten');
  const { paths } = await (await call('GET', '/openapi.json')).json();
  const documented = Object.entries(paths).flatMap(([path, item]) =>
    Object.keys(item).map((method) => ({ method: method.toUpperCase(), url: path.replace(/\{\w+\}/g, 'name') })),
  );
  expect(
    routes
      .filter(({ method }) => method !== 'HEAD')
      .map(({ method, url }) => method + url)
      .sort(),
  ).toEqual(
    documented
      .filter(({ url }) => !PUBLIC.test(url))
      .map(({ method, url }) => method + url)
      .sort(),
  );
  for (const { method, url } of routes) {
    const refusals = await Promise.all(
      [undefined, 'a-wrong-key', token].map(async (key) => (await call(method, url, key)).status),
    );
    expect(refusals.slice(0, SELF_LIMITING.includes(url) ? 2 : 3), `${method} ${url}`).toEqual(
      SELF_LIMITING.includes(url) ? [401, 401] : [401, 401, REFUSALS[url] ?? 403],
    );
  }
});
