import { execFileSync, spawn } from 'node:child_process';
import { randomUUID } from 'node:crypto';
import { once } from 'node:events';
import { chmodSync, chownSync, mkdtempSync, readdirSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import pg from 'pg';
import { freePorts } from '../../dist/cli/local-broker/free-port.js';
import { installPrograms, pathOf, startProgram } from './programs.js';
import { until } from './until.js';

export const DATABASE_PASSWORD = 'hunter2';
const VERSIONS = '/usr/lib/postgresql';

/** Runs one statement on a connection that is independent of the gateway. */
export async function query(url, text, values) {
  const client = new pg.Client(url).on('error', () => {});
  await client.connect();
  await client.query('set datestyle = iso');
  return (await client.query(text, values).finally(() => client.end())).rows;
}

/** Creates an empty database on the given server, and returns the database's URL. */
export async function addDatabase(serverUrl, { options = '', settings = {} } = {}) {
  const name = `d${randomUUID().slice(0, 8)}`;
  await query(serverUrl, `create database ${name} ${options}`);
  for (const [setting, value] of Object.entries(settings))
    await query(serverUrl, `alter database ${name} set ${setting} = '${value}'`);
  return serverUrl.replace(/\w+$/, name);
}

/** Settings that differ from PostgreSQL's defaults, and that operators do change. */
export const UNUSUAL_SETTINGS = {
  DateStyle: 'SQL, DMY',
  IntervalStyle: 'sql_standard',
  TimeZone: 'Asia/Kathmandu',
  default_transaction_isolation: 'repeatable read',
  standard_conforming_strings: 'off',
};

/** Starts PgBouncer in transaction mode in front of a server. Returns a URL like the server's, and `stop`. */
export async function startPooler(serverUrl) {
  const [[port], url, folder] = [
    await freePorts(1),
    new URL(serverUrl),
    mkdtempSync(join(tmpdir(), 'hopgate-pooler-')),
  ];
  chmodSync(folder, 0o755);
  writeFileSync(join(folder, 'users'), `"hopgate" "${DATABASE_PASSWORD}"\n`);
  const settings = {
    ...{ listen_addr: '127.0.0.1', listen_port: port, unix_socket_dir: '', max_client_conn: 1000 },
    ...{ auth_type: 'scram-sha-256', auth_file: join(folder, 'users'), server_idle_timeout: 20 },
    // With these, consecutive transactions of one client run in different sessions.
    ...{ pool_mode: 'transaction', server_round_robin: 1 },
  };
  const lines = Object.entries(settings).map(([name, value]) => `${name} = ${value}\n`);
  writeFileSync(
    join(folder, 'ini'),
    `[databases]\n* = host=127.0.0.1 port=${url.port}\n[pgbouncer]\n${lines.join('')}`,
  );
  const words = [...asOwner(), '--pdeathsig', 'TERM', pathOf('pgbouncer'), join(folder, 'ini')];
  const { stop } = await startProgram('setpriv', words, port);
  url.port = port;
  return { url: url.href, stop: () => stop().then(() => rmSync(folder, { recursive: true })) };
}

const ownerIds = () => ['-u', '-g'].map((flag) => Number(execFileSync('id', [flag, 'postgres'])));

/** The options for setpriv that switch to another user. PostgreSQL and PgBouncer refuse to run as root. */
function asOwner() {
  const [uid, gid] = ownerIds();
  return process.getuid() === 0 ? [`--reuid=${uid}`, `--regid=${gid}`, '--clear-groups'] : [];
}

/** A server from Debian's PostgreSQL package, on loopback. A test may kill and restart it. */
export class Postgres {
  static async start() {
    await installPrograms({ pg_ctlcluster: 'postgresql', setpriv: 'util-linux' });
    const server = new Postgres((await freePorts(1))[0]);
    const password = `echo ${DATABASE_PASSWORD} > password`;
    const init = `${server.bin}/initdb -D data -U hopgate -A scram-sha-256 --pwfile password -E UTF8 --locale C.UTF-8 -N`;
    execFileSync(pathOf('setpriv'), [...asOwner(), 'sh', '-ec', `${password}; ${init}`], { cwd: server.folder });
    await server.start();
    return server;
  }

  constructor(port) {
    // The server may run as another user, who cannot enter the scratch folder.
    this.folder = mkdtempSync(join(tmpdir(), 'hopgate-postgres-'));
    if (asOwner().length > 0) chownSync(this.folder, ...ownerIds());
    this.bin = join(VERSIONS, String(Math.max(...readdirSync(VERSIONS).map(Number))), 'bin');
    this.port = port;
    this.url = `postgres://hopgate:${DATABASE_PASSWORD}@127.0.0.1:${port}/postgres`;
  }

  async start() {
    const words = [
      join(this.bin, 'postgres'),
      '-D',
      'data',
      '-p',
      this.port,
      '-h',
      '127.0.0.1,127.0.0.2',
      '-k',
      '',
      '-N',
      300,
    ];
    this.child = spawn(pathOf('setpriv'), [...asOwner(), '--pdeathsig', 'QUIT', ...words], {
      cwd: this.folder,
      stdio: 'ignore',
    });
    this.exited = once(this.child, 'exit');
    await until(() => query(this.url, 'select 1').catch(() => undefined), 'PostgreSQL to answer');
  }

  /** Writes files to the server's data folder, and restarts it. Text for postgresql.auto.conf sets its settings. */
  async restartWith(files) {
    await this.kill();
    for (const [name, content] of Object.entries(files)) {
      writeFileSync(join(this.folder, 'data', name), content, { mode: 0o600 });
      if (asOwner().length > 0) chownSync(join(this.folder, 'data', name), ...ownerIds());
    }
    await this.start();
  }

  /** Simulates a crash. The server writes nothing more, and has to recover at its next start. */
  async kill() {
    this.child.kill('SIGQUIT');
    await this.exited;
  }

  async remove() {
    await this.kill();
    rmSync(this.folder, { recursive: true, force: true });
  }
}
