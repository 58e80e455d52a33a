import { writeFileSync } from 'node:fs';
import { exportJWK, generateKeyPair, SignJWT } from 'jose';
import { beforeAll, expect, it, vi } from 'vitest';
import { Identities } from '../../dist/auth/oidc/identities.js';
import { OidcTokens } from '../../dist/auth/oidc/oidc-tokens.js';
import { ProviderKeys } from '../../dist/auth/oidc/provider-keys.js';
import { LiveConfig } from '../../dist/core/config/live-config.js';
import { loadSettings } from '../../dist/core/config/load-settings.js';
import { Log } from '../../dist/core/logging/log.js';
import { Accounts } from '../../dist/core/limits/accounts.js';
import { scratchFile } from '../support/scratch.js';
import { serve } from '../support/serve.js';
import { range } from '../support/until.js';
import { useWorld } from '../support/world.js';

const world = useWorld({ env: false });
const { publicKey, privateKey } = await generateKeyPair('RS256');
const keys = [{ ...(await exportJWK(publicKey)), kid: 'first' }];
const provider = { requests: 0, down: false };
const IDENTITIES = `
identities:
  - {name: pods, subject: 'system:serviceaccount:shop:*', scopes: [read:queue/jobs], ratePerSecond: 50}
  - {name: operators, role: Queue Operators, scopes: [monitor]}
  - {name: both, subject: carol, role: lead, scopes: [admin]}
`;
let issuer;

beforeAll(async () => {
  const origin = await serve(world, ({ url }, response) => {
    provider.requests++;
    const documents = {
      '/realm/.well-known/openid-configuration': { issuer, jwks_uri: `${origin}/keys` },
      '/keys': { keys },
    };
    response.writeHead(provider.down ? 500 : documents[url] ? 200 : 404).end(JSON.stringify(documents[url]));
  });
  issuer = `${origin}/realm/`;
});

const now = () => Math.floor(Date.now() / 1000);
const sign = (claims, kid = 'first') =>
  new SignJWT({ iss: issuer, aud: 'hopgate', sub: 'user', exp: now() + 7200, ...claims })
    .setProtectedHeader({ alg: 'RS256', kid })
    .sign(privateKey);

function verifier(env = {}) {
  const settings = loadSettings({ JWT_ISSUER: issuer, JWT_AUDIENCE: 'hopgate', ...env });
  const warnings = [];
  const log = Object.assign(new Log('silent'), { warn: (_, { cause }) => warnings.push(cause) });
  const identities = new Identities(
    new LiveConfig({ CONFIG_FILE: scratchFile('config.yaml', IDENTITIES) }, {}, log),
    settings,
  );
  const tokens = new OidcTokens(settings, new ProviderKeys(settings, log), identities, new Accounts());
  const outcome = async (...token) =>
    tokens.verify(await sign(...token)).then(
      (caller) => ['admin', 'monitor', 'read:queue/jobs'].find((scope) => caller.hasScope(scope)) ?? 'nothing',
      (error) => error.claim ?? error.code,
    );
  return { tokens, warnings, outcome };
}

const cognito = { JWT_AUDIENCE_CLAIM: 'client_id', JWT_AUDIENCE: 'one, two', JWT_SCOPE_PREFIX: 'hopgate/' };
it.each([
  ["Entra's scp", {}, { scp: 'User.Read monitor' }, 'monitor'],
  ["Okta's scp", {}, { scp: ['openid', 'monitor'] }, 'monitor'],
  ['roles, unless they are asked for', {}, { roles: ['admin'] }, 'nothing'],
  ["Entra's app roles", { JWT_SCOPE_CLAIM: 'roles' }, { roles: ['monitor'], scope: 'admin' }, 'monitor'],
  ["Auth0's permissions", { JWT_SCOPE_CLAIM: 'scope,permissions' }, { permissions: ['monitor'] }, 'monitor'],
  [
    'a name with dots',
    { JWT_SCOPE_CLAIM: 'https://a.example/x.roles' },
    { 'https://a.example/x': { roles: ['monitor'] } },
    'monitor',
  ],
  ["Keycloak's roles", { JWT_SCOPE_CLAIM: 'realm_access.roles' }, { realm_access: { roles: ['monitor'] } }, 'monitor'],
  ['a claim of another shape', {}, { scope: { admin: true }, scp: [['admin'], 7] }, 'nothing'],
  [
    "another service's admin",
    { JWT_SCOPE_PREFIX: 'hopgate:' },
    { scope: 'admin hopgate:read:queue/jobs' },
    'read:queue/jobs',
  ],
  ["Cognito's client id", cognito, { aud: undefined, client_id: 'two', scope: 'hopgate/monitor' }, 'monitor'],
  ['another client of Cognito', cognito, { aud: 'one', client_id: 'three' }, 'client_id'],
  ['no audience', {}, { aud: undefined }, 'aud'],
  ['a service account', {}, { aud: ['k8s', 'hopgate'], sub: 'system:serviceaccount:shop:worker' }, 'read:queue/jobs'],
  ["another namespace's", {}, { sub: 'system:serviceaccount:shop2:worker' }, 'nothing'],
  ['a mapped role', {}, { roles: 'Queue Operators' }, 'monitor'],
  ['a mapped group', { JWT_ROLES_CLAIM: 'groups' }, { groups: ['Queue Operators'] }, 'monitor'],
  ['a role that the client asked for as a scope', { JWT_SCOPE_CLAIM: 'scp' }, { sub: 'carol', scp: 'lead' }, 'nothing'],
  ['a subject with its role', {}, { sub: 'carol', roles: ['lead'] }, 'admin'],
  ['that role alone', {}, { roles: ['lead'] }, 'nothing'],
])('derives the right access from a token with %s', async (_, env, claims, expected) => {
  expect(await verifier(env).outcome(claims)).toBe(expected);
});

it('allows at most 30 s of clock skew in either direction', async () => {
  vi.useFakeTimers({ toFake: ['Date'] });
  world.later(() => vi.useRealTimers());
  const { outcome, tokens } = verifier();
  const times = [{ exp: now() - 25 }, { nbf: now() + 25 }, { exp: now() - 35 }, { nbf: now() + 35 }];
  expect(await Promise.all(times.map((claims) => outcome(claims)))).toEqual(['nothing', 'nothing', 'exp', 'nbf']);
  const lasts = async (seconds) => (await tokens.verify(await sign({ exp: now() + seconds }))).expiresAt / 1000 - now();
  expect([await lasts(10), await lasts(-10)]).toEqual([10, 20]);
});

it('limits requests to a failing provider, and keeps using its cached keys for an hour', async () => {
  vi.useFakeTimers({ toFake: ['performance'] });
  world.later(() => ((provider.down = false), vi.useRealTimers()));
  const { outcome, warnings } = verifier();
  expect(await outcome()).toBe('nothing');
  Object.assign(provider, { down: true, requests: 0 });
  vi.advanceTimersByTime(600_000);
  for (const n of range(30))
    expect([await outcome(), await outcome({}, `unknown-${n}`)]).toEqual(['nothing', 'broker-unavailable']);
  expect([provider.requests, warnings]).toEqual([1, ['The request for the key set returned status 500']]);
  vi.advanceTimersByTime(3_600_000);
  expect(await outcome()).toBe('broker-unavailable');
  provider.down = false;
  vi.advanceTimersByTime(5000);
  expect(await outcome()).toBe('nothing');
});

it('refuses keys from a discovery document that names another issuer', async () => {
  const { outcome, warnings } = verifier({ JWT_ISSUER: issuer.slice(0, -1) });
  expect([await outcome({ iss: issuer.slice(0, -1) }), ...warnings]).toEqual([
    'broker-unavailable',
    expect.stringContaining('JWT_ISSUER must equal'),
  ]);
});

it("ignores another service's admin scope, and closes the streams of an identity that is removed", async () => {
  const entries = ['kept', 'removed'].map((name) => `\n  - {name: ${name}, subject: ${name}, scopes: [admin]}`);
  const CONFIG_FILE = scratchFile('config.yaml', `identities:${entries.join('')}`);
  const gateway = await world.start({
    CONFIG_FILE,
    JWT_ISSUER: issuer,
    JWT_AUDIENCE: 'hopgate',
    JWT_SCOPE_PREFIX: 'hopgate:',
  });
  const queue = await world.queue();
  const remove = async (scp) => (await gateway.as(scp && (await sign({ scp }))).delete(`/v1/queues/${queue}`)).status;
  expect([await remove(), await remove('admin'), await remove('hopgate:admin')]).toEqual([401, 403, 200]);

  const clients = await Promise.all(['kept', 'removed'].map(async (sub) => gateway.as(await sign({ sub }))));
  const [kept, removed] = await Promise.all(
    clients.map((client) => client.subscribe('/v1/exchanges/amq.fanout/events')),
  );
  writeFileSync(CONFIG_FILE, `identities:${entries[0]}`);
  expect([(await removed.closedWith()).status, (await clients[1].get('/metrics')).status]).toEqual([401, 403]);
  await world.amqp.publish({ exchange: 'amq.fanout' }, 'still here');
  await kept.received(1);
});
