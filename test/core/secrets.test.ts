import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { text } from 'node:stream/consumers';
import { Webhook } from 'standardwebhooks';
import { expect, it } from 'vitest';
import { valueOf } from '../../dist/core/config/environment.js';
import { startReloading } from '../support/reloading.js';
import { scratchFile, scratchFolder } from '../support/scratch.js';
import { serve } from '../support/serve.js';
import { until } from '../support/until.js';
import { unique, useWorld } from '../support/world.js';

const world = useWorld({ env: false });
const [OLD, NEW] = ['the old secret, long enough', 'the new secret, long enough'].map((secret) => btoa(secret));

it('reads secrets from files, and logs in with a password that is not ASCII', async () => {
  const [user, password] = [unique(`${world.vhost}ü`), 'Grün£2027%41'];
  const [name, encoded] = [user, password].map(encodeURIComponent);
  await world.broker.api('PUT', `users/${name}`, { password, tags: 'management' });
  world.later(() => world.broker.api('DELETE', `users/${name}`));
  await world.broker.api('PUT', `permissions/${world.vhost}/${name}`, { configure: '.*', write: '.*', read: '.*' });
  const gateway = await world.start({
    AMQP_URL: '',
    AMQP_URL_FILE: scratchFile('url', `${world.broker.url(world.vhost, { login: `${name}:${encoded}` })}\n`),
    MANAGEMENT_URL_FILE: scratchFile('url', world.broker.managementUrl),
    API_KEY_FILE: scratchFile('key', '\ufeffthe-key-in-a-file\r\n'),
    TOKEN_SECRET_FILE: scratchFile('secret', '5f1c9e0a7b3d48e6a2c4f8091b7d3e65\n'),
  });
  const { token } = (await gateway.as('the-key-in-a-file').post('/v1/tokens', { scopes: ['admin'] })).body;
  expect([(await gateway.get('/v1/queues')).status, (await gateway.as(token).get('/v1/queues')).status]).toEqual([
    401, 200,
  ]);
});

it.each([
  [{ API_KEY_FILE: scratchFile('key', ' \n') }, /API_KEY_FILE .* is empty/],
  [{ API_KEY_FILE: join(scratchFolder(), 'missing') }, /API_KEY_FILE cannot be read/],
  [{ API_KEY_FILE: scratchFile('key', 'one-key-here'), API_KEY: 'and-another' }, /Set API_KEY or API_KEY_FILE/],
])('refuses an invalid secret file instead of treating the setting as unset: %#', (environment, cause) => {
  expect(() => valueOf(environment, 'API_KEY')).toThrow(cause);
});

it('reloads keys, closes only the streams that lost access, and changes nothing if the file is invalid', async () => {
  const secretFile = scratchFile('secret', 'first-rotated-key');
  const { gateway, change } = await startReloading(world, '# None yet', { ROTATED_FILE: secretFile });
  const path = '/v1/exchanges/amq.fanout/events';
  const key = (name, scopes = ['admin']) => ({ name, key: `the-${name}-key`, scopes });
  const rotated = { ...key('rotated'), key: '${ROTATED}' };
  const status = async (credential) => (await gateway.as(credential).get('/v1/webhooks')).status;

  const anonymous = await gateway.subscribe(path);
  await change({ keys: [key('kept', ['read:exchange/*']), key('removed'), key('narrowed'), rotated] });
  expect([(await anonymous.closedWith()).status, await status()]).toEqual([401, 401]);
  const [kept, removed, narrowed, old] = await Promise.all(
    ['the-kept-key', 'the-removed-key', 'the-narrowed-key', 'first-rotated-key'].map((text) =>
      gateway.as(text).subscribe(path),
    ),
  );

  const badHook = { name: 'a', queue: 'a', url: 'http://127.0.0.1:1', secret: 'hunter2' };
  expect(await change({ keys: [key('added')], webhooks: [badHook] })).toMatchObject({
    level: 'warn',
    cause: expect.stringMatching(/line 10: webhooks\[0\].secret must be/),
  });
  expect((await change('')).cause).toContain('blank');
  expect([await status('the-added-key'), await status('the-removed-key')]).toEqual([401, 200]);
  expect(await gateway.as('the-removed-key').metric('hopgate_config_refused')).toBe(1);

  await change({ keys: [key('kept'), key('added'), key('narrowed', ['monitor']), rotated] });
  await change(undefined, () => writeFileSync(secretFile, 'second-rotated-key'));
  const credentials = ['the-kept-key', 'the-added-key', 'second-rotated-key', 'the-removed-key', 'first-rotated-key'];
  expect(await Promise.all(credentials.map(status))).toEqual([200, 200, 200, 401, 401]);
  await world.amqp.publish({ exchange: 'amq.fanout' }, 'after');
  for (const stream of [kept, old]) expect(await stream.received(1)).toMatchObject([{ body: 'after' }]);
  for (const stream of [removed, narrowed])
    expect([(await stream.closedWith()).status, stream.bodies]).toEqual([401, []]);

  await change('keys: []');
  expect([await status(), await status('the-kept-key')]).toEqual([401, 401]);
  expect(gateway.run.output).not.toMatch(/hunter2|-key/);
});

it('reloads webhooks: a corrected secret ends a pause, and a call in progress is still acked', async () => {
  const [queue, other] = [await world.queue(), await world.queue()];
  const [accepted, held] = [[], []];
  const url = await serve(world, async (request, response) => {
    try {
      const { body } = new Webhook(NEW).verify(await text(request), request.headers);
      accepted.push(body);
      if (body === 'slow') held.push(response);
      else response.end();
    } catch {
      response.writeHead(401, { 'retry-after': '1' }).end();
    }
  });
  const hook = { name: 'hook', queue, url, secret: OLD, maxAttempts: 1, timeoutMs: 600_000 };
  const { gateway, change } = await startReloading(world, { webhooks: [hook] });
  await world.amqp.send(queue, 'first');
  await expect.poll(() => gateway.metric('hopgate_webhook_paused{webhook="hook"}')).toBe(1);
  await change({ webhooks: [{ ...hook, secret: NEW }] });
  await until(() => accepted.length === 1);
  await world.amqp.send(queue, 'slow');
  await until(() => accepted.length === 2);

  await change({ webhooks: [{ ...hook, name: 'renamed', queue: other, secret: NEW }] });
  await expect.poll(() => world.amqp.consumers(queue)).toBe(0);
  held[0].end();
  await world.amqp.send(other, 'elsewhere');
  await expect.poll(() => gateway.metric(`hopgate_settled_total{queue="${queue}",action="ack"}`)).toBe(2);
  await expect.poll(() => accepted.toSorted()).toEqual(['elsewhere', 'first', 'slow']);
  expect((await gateway.get('/metrics')).text).not.toContain('webhook="hook"');
  await gateway.stop();
  expect(await world.amqp.depth(queue)).toBe(0);
});
