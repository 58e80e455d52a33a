import { once } from 'node:events';
import { readFileSync } from 'node:fs';
import { createServer } from 'node:https';
import { dirname, join } from 'node:path';
import { describe, expect, it } from 'vitest';
import { freePorts } from '../../dist/cli/local-broker/free-port.js';
import { loadSettings } from '../../dist/core/config/load-settings.js';
import { Settings } from '../../dist/core/config/settings.js';
import { Gateway } from '../../dist/gateway.js';
import { fieldsOf } from '../../dist/core/input/fields.js';
import { Log } from '../../dist/core/logging/log.js';
import { makeCertificates } from '../support/certificates.js';
import { runToEnd } from '../support/gateway.js';
import { ROOT, scratchFile } from '../support/scratch.js';
import { useWorld } from '../support/world.js';

const world = useWorld({ env: false });

/** Returns the error message that stops a gateway from starting. Nothing connects or listens at this stage. */
async function refusal(environment) {
  try {
    await Gateway.create(loadSettings(environment), environment, new Log('silent'));
  } catch (error) {
    return error.message;
  }
  throw new Error('It would have started');
}

describe('an invalid setting', () => {
  it.each([
    [{ PORT: '80a' }, 'PORT must be a whole number from 0 to 65535'],
    [{ MAX_BODY_BYTES: '16MB' }, 'MAX_BODY_BYTES must be a whole number'],
    [{ AMQP_URL: 'amqp://user:hunter2#@localhost' }, 'AMQP_URL must be a URL that starts with amqp:// or amqps://'],
    [{ AMQP_URL: 'amqp://localhost/one,amqp://localhost/two' }, 'the same vhost'],
    [{ AMQP_CA_FILE: 'ca.pem' }, 'AMQP_URL must start with amqps://'],
    [
      { AMQP_URL: 'amqp://user:${RABBIT_PASSWORD}@localhost' },
      'AMQP_URL contains a variable that was not expanded (RABBIT_PASSWORD)',
    ],
    [{ AMQP_URL: 'amqp://user:hunter2@localhost:${PORT}' }, 'was not expanded (PORT)'],
    [{ REDIS_URL: 'redis://:${PASSWORD:-hunter2}@localhost' }, 'REDIS_URL contains a variable'],
    [{ DATABASE_URL: 'postgres://a:$(PASSWORD)@localhost/a' }, 'DATABASE_URL contains a variable'],
    [{ DATABASE_URL: 'postgres://a:${hunter2}@localhost/a' }, 'DATABASE_URL contains a variable'],
    [{ AMQP_URL: 'amqp://a:$RABBIT_PASSWORD@localhost' }, 'was not expanded (RABBIT_PASSWORD)'],
    [{ AMQP_URL: 'amqp://a:hunter2@rabbit-${STAGE}.example' }, 'was not expanded (STAGE)'],
    [{ MANAGEMENT_URL: '$RABBIT_URL' }, 'was not expanded (RABBIT_URL)'],
    [{ TOKEN_SECRET: '${THE_SECRET_FROM_THE_VAULT_OF_THE_CLUSTER}' }, 'TOKEN_SECRET contains a variable'],
    ...['a:hunter2@one,two/a', 'a:hunter2@one:5432,two:5432/a', 'one,two', '/a?host=one,two', 'one/a?port=1,2'].map(
      (rest) => [{ DATABASE_URL: `postgres://${rest}` }, 'DATABASE_URL must have one host'],
    ),
    [{ HOST: '0.0.0.0' }, 'ALLOW_ANONYMOUS=true'],
    [{ TOKEN_SECRET: 'hunter2' }, 'TOKEN_SECRET is too weak'],
    [{ TOKEN_SECRET: 'hunter2pass'.repeat(4) }, 'TOKEN_SECRET is too weak'],
    [{ JWKS_URL: 'http://localhost/keys' }, 'JWT_ISSUER and JWT_AUDIENCE must be set too'],
    [{ JWT_ISSUER: 'a name', JWT_AUDIENCE: 'a' }, 'JWKS_URL must be set too'],
    [{ AMQP_URL: 'amqps://localhost?auth_mechanism=external' }, 'AMQP_CERT_FILE and AMQP_KEY_FILE must be set'],
    [{ CORS_ORIGINS: 'https://app.example.com/' }, 'no path or trailing slash'],
    [{ CONFIG_FILE: 'missing.yaml' }, 'CONFIG_FILE cannot be read'],
  ])('%j is reported with its cause, without revealing a secret', async (environment, cause) => {
    const message = await refusal(environment);
    expect(message).toContain(cause);
    expect(message).not.toContain('hunter2');
  });

  it('stops the process with a one-line error', async () => {
    expect(await runToEnd({ LOG_LEVEL: 'loud' })).toEqual({
      code: 1,
      output: expect.stringMatching(/^hopgate: LOG_LEVEL must be one of .*\n$/),
    });
  });
});

it('accepts a log level in any case, and a password with a dollar sign or a comma', () => {
  const levels = ['INFO', 'Debug', 'WARNING'].map((LOG_LEVEL) => loadSettings({ LOG_LEVEL }).LOG_LEVEL);
  expect(levels).toEqual(['info', 'debug', 'warn']);
  const urls = {
    AMQP_URL: 'amqp://a:$ECRET@localhost,amqp://a:x7$(K9Q)z@localhost',
    TOKEN_SECRET: 'k3J$(aB)9xQ5f1c9e0a7b3d48e6a2c4f8091b7d3e65',
    DATABASE_URL: 'postgres://a:b,%24{C}@localhost/a?options=a,b',
  };
  expect(loadSettings(urls)).toMatchObject(urls);
});

it('names the cause when the management API cannot be used', async () => {
  const { server: keys, file } = makeCertificates();
  const server = createServer(keys, (_, response) => response.end('{"items":[]}')).listen(0, '127.0.0.1');
  await once(server, 'listening');
  world.later(() => server.close().closeAllConnections());
  const secure = `https://guest:hunter2@127.0.0.1:${server.address().port}`;
  const listWith = async (MANAGEMENT_URL, more) =>
    (await (await world.start({ MANAGEMENT_URL, ...more })).get('/v1/queues')).body;
  const [untrusted, notTls, closed, trusted] = await Promise.all([
    listWith(secure),
    listWith(world.broker.managementUrl.replace('http', 'https')),
    listWith(`http://127.0.0.1:${(await freePorts(1))[0]}`),
    listWith(secure, { NODE_EXTRA_CA_CERTS: file('ca.pem') }),
  ]);
  expect(untrusted.detail).toMatch(/TLS handshake .* failed \(UNABLE_TO_VERIFY_LEAF_SIGNATURE\).*NODE_EXTRA_CA_CERTS/);
  expect(notTls.detail).toMatch(/TLS handshake .* failed \(ERR_SSL/);
  expect([closed.detail, trusted]).toEqual([
    expect.stringContaining('cannot be reached (ECONNREFUSED)'),
    { items: [] },
  ]);
});

describe('an invalid config file', () => {
  const hook = 'name: a, queue: q, url: "http://localhost:1/"';
  const signed = `${hook}, secret: ${btoa('sixteen bytes or more')}`;
  it.each([
    ['keys:\n  - name: a\n\tkey: hunter2!', 'line 3: Tabs are not allowed'],
    ['keys:\n  - name:\u00a0a\n    key: hunter2!', 'line 2: a no-break space'],
    ['# Keys\nkey: []', 'line 2: "key" is unknown: did you mean keys?'],
    ['keys:\n  - name: a\n    key: ${NOT_SET}', 'line 3: the environment variable NOT_SET is not set'],
    [
      'keys:\n  - name: a\n    key: hunter2!\n    scope: [admin]',
      'line 4: keys[0].scope is unknown: did you mean scopes?',
    ],
    [
      'keys:\n  - name: a\n    key: hunter2!\n    scopes: [admin, "read:queues/a"]',
      'line 4: keys[0].scopes item 1 must be admin',
    ],
    ['keys:\n  - {name: a, key: $SHOP_KEY, scopes: [admin]}', 'line 2: keys[0].key looks like a variable'],
    ['keys:\n  - name: a\n    key: ${SHOP_KEY:-x}', 'line 3: only ${NAME} is filled in'],
    ...['!', '*', '|'].map((mark) => [`keys:\n  - name: a\n    key: ${mark}hunter2`, 'line 3: ']),
    ['keys:\n  - {name: a, key:hunter2}', 'keys[0].key:… is unknown'],
    ['keys:\n  - name: a\n    scopes: read:queue/a,read:queue/b', 'contains several scopes'],
    ['keys:\n  - {name: a, scopes: [admin]}', 'line 2: keys[0].key or sha256 must be set'],
    [
      'keys:\n  - {name: a, key: hunter2!, scopes: [admin]}\n  - {name: a, key: hunter2?, scopes: [admin]}',
      'line 3: keys[1].name repeats',
    ],
    [`webhooks:\n  - {${hook}, secret: hunter2}`, 'line 2: webhooks[0].secret must be 16 or more bytes in base64'],
    [`webhooks:\n  - {${hook}}`, 'secret is required, or else secrets'],
    [`webhooks:\n  - {${signed}, headers: {Webhook-Id: hunter2}}`, 'headers cannot set "Webhook-Id"'],
    [`webhooks:\n  - {${signed}, headers: {a: "hunter2\\nb: c"}}`, 'headers must have one line of ASCII'],
    [`webhooks:\n  - {${signed}, caFile: ca.pem}`, 'caFile needs a url that starts with https://'],
    [`webhooks:\n  - {${signed}, retryDelaysMs: [1000, 5m]}`, 'retryDelaysMs must contain whole numbers'],
    ...[
      ['name: a.b, provider: github, secret: hunter2, queue: q', 'name must not contain a "."'],
      ['name: a, provider: gitlab, secret: hunter2, queue: q', 'provider must be one of github, stripe'],
      ['name: a, provider: github, queue: q', 'secret is required'],
      ['name: a, provider: github, secrets: [hunter2, ""], queue: q', 'secrets item 1 must not be empty'],
      ['name: a, provider: standard, secret: hunter2, queue: q', 'secret must be 16 or more bytes'],
      ['name: a, provider: token, header: a, secret: hunter2, queue: q', 'secret must have 8 or more'],
      ['name: a, provider: hmac, secret: hunter2, queue: q', 'header is required'],
      ['name: a, provider: slack, hash: sha1, secret: hunter2, queue: q', 'hash does not apply'],
      ['name: a, provider: github, secret: hunter2, exchange: amq.default', 'exchange would let an event choose'],
      [
        'name: a, provider: github, secret: hunter2, queue: q, headers: [Cookie]',
        'headers item 0 looks like a credential',
      ],
    ].map(([entry, cause]) => [`inbound:\n  - {${entry}}`, `line 2: inbound[0].${cause}`]),
    ...[
      ['queue: q', 'schemas[0].file or schema must be set'],
      ['queue: q, routingKey: k, schema: {}', 'schemas[0].routingKey has no use'],
      ['queue: q, schema: {type: text}', 'schemas[0].schema cannot be used: schema is invalid: data/type'],
      ['queue: q, schema: {$ref: "https://example.com/a.json"}', "can't resolve reference https://example.com/a.json"],
      ['queue: q, schema: {$async: true}', '$async is not supported'],
      ['queue: q, file: missing.json', 'missing.json'],
    ].map(([entry, cause]) => [`schemas:\n  - {${entry}}`, cause]),
    ['identities:\n  - {name: a, role: b, scopes: [admin]}', 'identities[0]: it needs JWT_ISSUER'],
    [
      'schedules:\n  - name: a\n    cron: "61 * * * *"\n    queue: q\n    message: {body: 1}',
      'line 3: schedules[0].cron must have five fields',
    ],
    [
      'schedules:\n  - {name: a, cron: "* * * * *", timezone: Berlin, queue: q, message: {body: 1}}',
      'timezone must be an IANA time zone',
    ],
    [
      'schedules:\n  - name: a\n    cron: "* * * * *"\n    queue: q\n    message:\n      body: 1\n      priority: high',
      'line 7: schedules[0].message.priority must be',
    ],
    [
      'schedules:\n  - {name: a, cron: "* * * * *", queue: hopgate.a, message: {body: 1}}',
      'names that start with "hopgate."',
    ],
  ])('is reported with its line and cause: %j', async (text, cause) => {
    const message = await refusal({ CONFIG_FILE: scratchFile('config.yaml', text) });
    expect(message).toContain(cause);
    expect(message).not.toContain('hunter2');
  });
});

describe('.env', () => {
  const folderWith = (content) => ({ cwd: dirname(scratchFile('.env', content)) });

  it('is read in the encoding that Windows uses, and is overridden by the environment', async () => {
    const content = Buffer.from(
      '\ufeffexport API_KEY = "from-the-file" # mine\r\nMAX_BODY_BYTES=5\r\nAPP_KEY=x\r\nWATCH_QUEUES=\r\n',
      'utf16le',
    );
    const gateway = await world.start({ MAX_BODY_BYTES: 7 }, folderWith(content));
    expect((await gateway.as('from-the-file').publish('a', { body: 1 })).body.detail).toContain('(7 bytes)');
    expect(gateway.logs[0]).toMatchObject({ level: 'warn', variable: 'APP_KEY', setting: 'API_KEY' });
  });

  it.each([
    ['PORT=0\nAPI_KEY abc', 'line 2 is not NAME=value'],
    ['api_key=abcdefghij', 'did you mean API_KEY?'],
    ['API_KEY=abcdefgh#ij', 'quote the value'],
  ])('stops startup if a line would be ignored or truncated: %j', async (content, cause) => {
    expect(await runToEnd({}, folderWith(content))).toEqual({ code: 1, output: expect.stringContaining(cause) });
  });
});

it('lists every setting, with its default, in .env.example and in the docs', () => {
  const [example, docs] = ['.env.example', 'docs/reference/settings.md'].map((file) =>
    readFileSync(join(ROOT, file), 'utf8'),
  );
  for (const [name, field] of fieldsOf(Settings)) {
    expect(example).toMatch(new RegExp(`^# ?${name}=${field.default ?? ''}$`, 'm'));
    expect(docs).toContain(`\`${name}\``);
  }
});
