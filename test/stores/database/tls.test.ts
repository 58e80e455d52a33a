import { execFile } from 'node:child_process';
import { once } from 'node:events';
import { copyFileSync, mkdirSync, readFileSync } from 'node:fs';
import { connect } from 'node:net';
import { join } from 'node:path';
import { pipeline } from 'node:stream';
import { createServer } from 'node:tls';
import { promisify } from 'node:util';
import { afterEach, beforeAll, describe, expect, it, vi } from 'vitest';
import { serverPool } from '../../../dist/stores/database/server-pool.js';
import { makeCertificates } from '../../support/certificates.js';
import { addDatabase, Postgres, query } from '../../support/postgres.js';
import { scratchFolder } from '../../support/scratch.js';
import { useWorld } from '../../support/world.js';

const world = useWorld({ env: false });
const USES_TLS = 'select ssl from pg_stat_ssl where pid = pg_backend_pid()';
let file, secure, plain;

beforeAll(async () => {
  let server;
  ({ file, server } = makeCertificates());
  [secure, plain] = [await Postgres.start(), await world.plainDatabase()];
  for (const name of ['only_tls', 'no_tls', 'by_certificate']) await query(secure.url, `create database ${name}`);
  await query(secure.url, 'create user client');
  await secure.restartWith({
    'server.crt': server.cert,
    'server.key': server.key,
    'ca.crt': readFileSync(file('ca.pem')),
    'postgresql.auto.conf': "ssl = on\nssl_ca_file = 'ca.crt'",
    'pg_hba.conf': [
      'hostssl by_certificate all all cert',
      'hostssl only_tls all all scram-sha-256',
      'hostnossl no_tls all all scram-sha-256',
      'host only_tls,no_tls all all reject',
      'host all all all scram-sha-256',
    ].join('\n'),
  });
  return () => secure.remove();
});
afterEach(() => vi.unstubAllEnvs());

/** Returns how the gateway connects, and whether it logs a warning. */
async function ours(url, env = {}) {
  for (const [name, value] of Object.entries({ HOME: scratchFolder(), ...env })) vi.stubEnv(name, value);
  const warnings = [];
  let pool;
  try {
    pool = await serverPool(url, { warn: (text) => warnings.push(text), onFailure: () => () => {} });
    const client = await pool.connect();
    const { rows } = await client.query(USES_TLS, []).finally(client.release);
    return [rows[0].ssl ? 'tls' : 'plain', ...warnings.map((text) => /is not verified/.test(text) && 'warning')].join(
      ' ',
    );
  } catch (error) {
    return `refused: ${error.message}`;
  } finally {
    await pool?.end();
  }
}

const psql = (url, env) =>
  promisify(execFile)('psql', ['-XAtc', USES_TLS, url], {
    env: { PATH: process.env.PATH, HOME: scratchFolder(), ...env },
  }).then(
    ({ stdout }) => (stdout.trim() === 't' ? 'tls' : 'plain'),
    () => 'refused',
  );

// The certificate is not valid for the server's second address.
const urlOf = (server, parameters) =>
  `${{ plain, 'another name': secure.url.replace('127.0.0.1', '127.0.0.2') }[server] ?? secure.url.replace(/\w+$/, server)}?` +
  parameters.replace(/\w+\.(pem|key)/g, file);

describe('DATABASE_URL', () => {
  it.each([
    ['postgres', '', 'tls'],
    ['postgres', 'sslmode=disable', 'plain'],
    ['postgres', 'sslmode=allow', 'plain warning'],
    ['postgres', 'sslmode=prefer', 'tls warning'],
    ['postgres', 'sslmode=require', 'tls warning'],
    ['postgres', 'sslmode=require&channel_binding=require&sslrootcert=ca.pem', 'tls'],
    ['plain', 'channel_binding=require', 'refused: The server does not support SSL connections'],
    ['postgres', 'sslmode=require&sslrootcert=ca.pem', 'tls'],
    ['postgres', 'sslmode=require&sslrootcert=stranger.pem', 'refused: .*certificate'],
    ['postgres', 'sslmode=prefer&sslrootcert=stranger.pem', 'plain warning'],
    ['postgres', 'sslmode=verify-ca', 'refused: .*certificate'],
    ['postgres', 'sslmode=verify-full', 'refused: .*certificate'],
    ['postgres', 'sslmode=verify-full&sslrootcert=ca.pem', 'tls'],
    [
      'postgres',
      'sslmode=verify-full&sslrootcert=missing.pem',
      'refused: sslrootcert in DATABASE_URL cannot be read.*',
    ],
    ['postgres', 'sslmode=required', 'refused: .*sslmode must be one of.*'],
    ['another name', 'sslmode=verify-ca&sslrootcert=ca.pem', 'tls'],
    ['another name', 'sslmode=verify-full&sslrootcert=ca.pem', 'refused: Hostname/IP does not match.*'],
    ['only_tls', 'sslmode=allow', 'tls warning'],
    ['only_tls', 'sslmode=disable', 'refused: pg_hba.conf rejects.*'],
    ['no_tls', 'sslmode=prefer', 'plain warning'],
    [
      'by_certificate',
      'user=client&sslmode=verify-full&sslrootcert=ca.pem&sslcert=client.pem&sslkey=client.key',
      'tls',
    ],
    ['plain', '', 'plain'],
    ['plain', 'sslmode=prefer', 'plain warning'],
    ['plain', 'sslmode=prefer&password=wrong', 'refused: password authentication failed.*'],
    ['plain', 'sslmode=require', 'refused: The server does not support SSL connections'],
  ])('connects to %s with "%s" as psql does', async (server, parameters, outcome) => {
    const url = urlOf(server, parameters);
    expect(await ours(url)).toMatch(new RegExp(`^${outcome}${outcome.includes('*') ? '' : '$'}`));
    expect(await psql(url)).toBe(/\w+/.exec(outcome)[0]);
  });

  it("uses libpq's variables and its default CA file", async () => {
    const HOME = scratchFolder();
    mkdirSync(join(HOME, '.postgresql'));
    copyFileSync(file('ca.pem'), join(HOME, '.postgresql/root.crt'));
    const env = { HOME, PGSSLMODE: 'verify-ca' };
    const [matching, without] = [urlOf('another name', ''), urlOf('plain', '')];
    expect([await ours(matching, env), await psql(matching, env), await psql(without, env)]).toEqual([
      'tls',
      'tls',
      'refused',
    ]);
    expect(await ours(without, env)).toMatch(/^refused/);
  });

  // The installed psql is older than version 16, which added this value.
  it("verifies the server against the system's CAs with sslrootcert=system", async () => {
    const url = urlOf('postgres', 'sslrootcert=system');
    expect(await ours(url)).toMatch(/^refused: .*certificate/);
    expect(await ours(`${url}&sslmode=require`)).toContain('sslrootcert=system needs sslmode=verify-full');
    const env = { SSL_CERT_FILE: file('ca.pem') };
    expect(await ours(url, env)).toBe('tls');
    expect(await ours(urlOf('another name', 'sslrootcert=system'), env)).toMatch(/^refused: Hostname/);
  });

  it('verifies the server in place of the channel binding that a URL requires', async () => {
    expect(await ours(urlOf('postgres', 'sslmode=require&channel_binding=require'))).toMatch(/^refused: .*certificate/);
  });

  it('keeps its CA with sslnegotiation=direct', async () => {
    const server = createServer({ cert: readFileSync(file('server.pem')), key: readFileSync(file('server.key')) });
    await once(server.listen(0, '127.0.0.1'), 'listening');
    world.later(() => server.close());
    // Direct TLS needs PostgreSQL 17, so this does what a TLS proxy in front of an older server does.
    server.on('secureConnection', (socket) =>
      pipeline(socket, connect(new URL(plain).port, '127.0.0.1'), socket, () => {}),
    );
    const url = urlOf('plain', 'sslnegotiation=direct&sslrootcert=ca.pem').replace(
      /:\d+\//,
      `:${server.address().port}/`,
    );
    expect([await ours(url), await ours(url.replace(/&.*/, ''))]).toEqual([
      'plain',
      expect.stringMatching(/^refused: .*certificate/),
    ]);
  });

  it('does not fall back to plain text after an error that has nothing to do with TLS', async () => {
    const url = await addDatabase(secure.url, { options: 'allow_connections false' });
    const pool = await serverPool(url, { warn() {}, onFailure: () => () => {} });
    world.later(() => pool.end());
    await expect(pool.connect()).rejects.toThrow('not currently accepting connections');
    await query(secure.url, `alter database ${new URL(url).pathname.slice(1)} allow_connections true`);
    const client = await pool.connect();
    expect((await client.query(USES_TLS, []).finally(client.release)).rows).toEqual([{ ssl: true }]);
  });

  it('warns once in the log if the server is not verified', async () => {
    const gateway = await world.start({ DATABASE_URL: urlOf('only_tls', 'sslmode=require') });
    await Promise.all(
      [1, 2, 3].map(() => expect.poll(async () => (await gateway.get('/v1/schedules')).status).toBe(200)),
    );
    expect(gateway.logs.filter(({ level }) => level === 'warn').map(({ msg }) => msg)).toEqual([
      expect.stringContaining('The database server is not verified'),
    ]);
  });
});
