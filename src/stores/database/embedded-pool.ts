import type { PostgresPool, PostgresPoolClient } from 'kysely';
import { once } from 'node:events';
import { existsSync, renameSync, rmSync } from 'node:fs';
import { Worker } from 'node:worker_threads';
import pLimit from 'p-limit';
import { lockFolder, processIn } from '../../core/lifecycle/folder-lock.js';
import type { Log } from '../../core/logging/log.js';
import { StartError } from '../../core/problem/start-error.js';
import type { ThreadRequest, ThreadResponse } from './embedded-thread.js';

const THREAD = new URL(import.meta.resolve('#dist/stores/database/embedded-thread.js'));
const MAX_WAITING = 5000;
const USES_PER_WAL_CHECK = 50;
const WAL_BYTES_PER_CLEANUP = 4 * 1024 * 1024;

function requirePglite(): void {
  try {
    import.meta.resolve('@electric-sql/pglite');
  } catch {
    throw new StartError(
      'The embedded database needs the optional package @electric-sql/pglite, which is not installed. Set DATABASE_URL.',
    );
  }
}

/** PGlite has no lock of its own, and two processes would corrupt its files. */
async function lock(folder: string): Promise<() => void> {
  const inUse = (pid: number): Error =>
    new Error(`Process ${pid} is using the embedded database. Replicas need a DATABASE_URL to share a database`);
  // Hopgate 0.1 (commit 1eafd19) records only its process id.
  const earlierRelease = processIn(`${folder}.pid`, '--local-broker');
  if (earlierRelease) throw inUse(earlierRelease);
  return lockFolder(`${folder}.lock`, inUse);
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

/** PGlite has no background processes, so nothing else frees dead rows or old WAL files. */
async function cleanUpIfDue(thread: Thread): Promise<void> {
  const run = (text: string): Promise<{ rows: unknown[] }> => thread.send({ text, values: [] });
  const due = await run(
    `select 1 from pg_control_checkpoint() where pg_current_wal_lsn() - redo_lsn > ${WAL_BYTES_PER_CLEANUP}`,
  );
  if (due.rows.length === 0) return;
  await run('vacuum (analyze)');
  await run('checkpoint');
}

/** Opens a PostgreSQL database inside this process. It has one connection, which is lent to one user at a time. */
export async function embeddedPool(folder: string, log: Log): Promise<PostgresPool> {
  requirePglite();
  const unlock = await lock(folder);
  if (!existsSync(folder)) await create(folder);
  const thread = new Thread(folder);
  await thread.send();
  const limiter = pLimit(1);
  let uses = 0;
  const query = (text: string, values: unknown[]): Promise<unknown> => thread.send({ text, values });
  return {
    end: () => limiter(() => thread.close()).finally(unlock),
    connect: () =>
      new Promise<PostgresPoolClient>((resolve, reject) => {
        if (limiter.pendingCount >= MAX_WAITING) return reject(new Error('Too many queries are waiting'));
        if (uses++ % USES_PER_WAL_CHECK === 0)
          limiter(() => cleanUpIfDue(thread)).catch(log.onFailure('The embedded database could not be cleaned up'));
        void limiter(() => new Promise<void>((release) => resolve({ query, release } as PostgresPoolClient)));
      }),
  };
}
