import { execFileSync, spawn } from 'node:child_process';
import { randomUUID } from 'node:crypto';
import { once } from 'node:events';
import { chownSync, mkdtempSync, readdirSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import pg from 'pg';
import { freePorts } from '../../dist/cli/local-broker/free-port.js';
import { installPrograms, pathOf } from './programs.js';
import { until } from './until.js';

export const DATABASE_PASSWORD = 'hunter2';
const VERSIONS = '/usr/lib/postgresql';

/** Runs one statement on a connection that is independent of the gateway. */
export async function query(url, text, values) {
  const client = new pg.Client(url).on('error', () => {});
  await client.connect();
  return (await client.query(text, values).finally(() => client.end())).rows;
}

/** Creates an empty database on the given server, and returns the database's URL. */
export async function addDatabase(serverUrl) {
  const name = `d${randomUUID().slice(0, 8)}`;
  await query(serverUrl, `create database ${name}`);
  return serverUrl.replace(/\w+$/, name);
}

/** A server from Debian's PostgreSQL package, on loopback. A test may kill and restart it. */
export class Postgres {
  static async start() {
    await installPrograms({ pg_ctlcluster: 'postgresql', setpriv: 'util-linux' });
    const server = new Postgres((await freePorts(1))[0]);
    const password = `echo ${DATABASE_PASSWORD} > password`;
    const init = `${server.bin}/initdb -D data -U hopgate -A scram-sha-256 --pwfile password -E UTF8 --locale C.UTF-8 -N`;
    execFileSync(pathOf('setpriv'), [...server.asOwner, 'sh', '-ec', `${password}; ${init}`], { cwd: server.folder });
    await server.start();
    return server;
  }

  constructor(port) {
    // PostgreSQL refuses to run as root, so it may run as another user. That user cannot enter the scratch folder.
    this.folder = mkdtempSync(join(tmpdir(), 'hopgate-postgres-'));
    const [uid, gid] = ['-u', '-g'].map((flag) => Number(execFileSync('id', [flag, 'postgres'])));
    this.asOwner = process.getuid() === 0 ? [`--reuid=${uid}`, `--regid=${gid}`, '--clear-groups'] : [];
    if (this.asOwner.length > 0) chownSync(this.folder, uid, gid);
    this.bin = join(VERSIONS, String(Math.max(...readdirSync(VERSIONS).map(Number))), 'bin');
    this.port = port;
    this.url = `postgres://hopgate:${DATABASE_PASSWORD}@127.0.0.1:${port}/postgres`;
  }

  async start() {
    const words = [join(this.bin, 'postgres'), '-D', 'data', '-p', this.port, '-h', '127.0.0.1', '-k', '', '-N', 300];
    this.child = spawn(pathOf('setpriv'), [...this.asOwner, '--pdeathsig', 'QUIT', ...words], {
      cwd: this.folder,
      stdio: 'ignore',
    });
    this.exited = once(this.child, 'exit');
    await until(() => query(this.url, 'select 1').catch(() => undefined), 'PostgreSQL to answer');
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
