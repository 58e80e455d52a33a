import type { PostgresPool, PostgresPoolClient } from 'kysely';
import { once } from 'node:events';
import { existsSync, mkdirSync, readFileSync, renameSync, rmSync, writeFileSync } from 'node:fs';
import { dirname } from 'node:path';
import { Worker } from 'node:worker_threads';
import pLimit from 'p-limit';
import { StartError } from '../../core/problem/start-error.js';
import type { ThreadRequest, ThreadResponse } from './embedded-thread.js';

const THREAD = new URL(import.meta.resolve('#dist/stores/database/embedded-thread.js'));
const MAX_WAITING = 5000;

function requirePglite(): void {
  try {
    import.meta.resolve('@electric-sql/pglite');
  } catch {
    throw new StartError(
      'The embedded database needs the optional package @electric-sql/pglite, which is not installed. Set DATABASE_URL.',
    );
  }
}

function isRunning(pid: number): boolean {
  try {
    return pid > 0 && pid !== process.pid && process.kill(pid, 0);
  } catch {
    return false;
  }
}

/**
 * Locks the folder, and returns a function that unlocks it. PGlite has no lock of its own, and two processes would
 * corrupt its files.
 */
function lock(folder: string): () => void {
  const file = `${folder}.pid`;
  mkdirSync(dirname(folder), { recursive: true, mode: 0o700 });
  const holder = existsSync(file) ? Number(readFileSync(file, 'utf8')) : 0;
  if (isRunning(holder))
    throw new Error(
      `Process ${holder} is using the embedded database (see ${file}). Replicas need a DATABASE_URL to share a database`,
    );
  if (existsSync(file)) rmSync(file);
  writeFileSync(file, String(process.pid), { flag: 'wx' });
  return () => rmSync(file, { force: true });
}

/** Runs PGlite in a worker thread, because opening it and running queries would otherwise block the event loop. */
class Thread {
  private readonly worker: Worker;
  private readonly failed: Promise<never>;

  constructor(folder: string) {
    this.worker = new Worker(THREAD, { workerData: folder });
    this.failed = new Promise((_, reject) => this.worker.on('error', reject));
    this.failed.catch(() => undefined);
  }

  /** Without a request, waits for the database to open. */
  async send(request?: ThreadRequest): Promise<{ rows: unknown[] }> {
    if (this.worker.threadId < 0) return this.failed;
    if (request) this.worker.postMessage(request);
    const [response] = (await once(this.worker, 'message')) as [ThreadResponse];
    if ('rows' in response) return response;
    throw Object.assign(new Error(response.failure.message), { code: response.failure.code });
  }

  async close(): Promise<void> {
    await this.send('close').finally(() => this.worker.terminate());
  }
}

/** Creates the database in a temporary folder, because a partially created database could never be opened. */
async function create(folder: string): Promise<void> {
  const temporary = `${folder}.new`;
  rmSync(temporary, { recursive: true, force: true });
  const thread = new Thread(temporary);
  await thread.send();
  await thread.close();
  renameSync(temporary, folder);
}

/** Opens a PostgreSQL database inside this process. It has one connection, which is lent to one user at a time. */
export async function embeddedPool(folder: string): Promise<PostgresPool> {
  requirePglite();
  const unlock = lock(folder);
  if (!existsSync(folder)) await create(folder);
  const thread = new Thread(folder);
  await thread.send();
  const limiter = pLimit(1);
  const query = (text: string, values: unknown[]): Promise<unknown> => thread.send({ text, values });
  return {
    end: () => limiter(() => thread.close()).finally(unlock),
    connect: () =>
      new Promise<PostgresPoolClient>((resolve, reject) => {
        if (limiter.pendingCount >= MAX_WAITING) return reject(new Error('Too many queries are waiting'));
        void limiter(() => new Promise<void>((release) => resolve({ query, release } as PostgresPoolClient)));
      }),
  };
}
