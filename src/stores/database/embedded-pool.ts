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

/** PGlite takes no lock, and two processes would ruin its files. Returns the function that frees the folder. */
function lock(folder: string): () => void {
  const file = `${folder}.pid`;
  mkdirSync(dirname(folder), { recursive: true, mode: 0o700 });
  const holder = existsSync(file) ? Number(readFileSync(file, 'utf8')) : 0;
  if (isRunning(holder))
    throw new Error(`Process ${holder} has it, as ${file} says. Replicas need a DATABASE_URL to share`);
  if (existsSync(file)) rmSync(file);
  writeFileSync(file, String(process.pid), { flag: 'wx' });
  return () => rmSync(file, { force: true });
}

/** PGlite in a thread of its own, since opening it and each query would otherwise stall every request. */
class Thread {
  private readonly worker: Worker;
  private readonly failed: Promise<never>;

  constructor(folder: string) {
    this.worker = new Worker(THREAD, { workerData: folder });
    this.failed = new Promise((_, reject) => this.worker.on('error', reject));
    this.failed.catch(() => undefined);
  }

  /** With no question, it waits for the database to open. */
  async ask(question?: ThreadRequest): Promise<{ rows: unknown[] }> {
    if (this.worker.threadId < 0) return this.failed;
    if (question) this.worker.postMessage(question);
    const [answer] = (await once(this.worker, 'message')) as [ThreadResponse];
    if ('rows' in answer) return answer;
    throw Object.assign(new Error(answer.failure.message), { code: answer.failure.code });
  }

  async close(): Promise<void> {
    await this.ask('close').finally(() => this.worker.terminate());
  }
}

/** It is made aside, since one that was cut off half way could never be opened. */
async function create(folder: string): Promise<void> {
  const draft = `${folder}.new`;
  rmSync(draft, { recursive: true, force: true });
  const thread = new Thread(draft);
  await thread.ask();
  await thread.close();
  renameSync(draft, folder);
}

/** A PostgreSQL inside this process, with one connection that its users take in turn. */
export async function embeddedPool(folder: string): Promise<PostgresPool> {
  requirePglite();
  const unlock = lock(folder);
  if (!existsSync(folder)) await create(folder);
  const thread = new Thread(folder);
  await thread.ask();
  const turns = pLimit(1);
  const query = (text: string, values: unknown[]): Promise<unknown> => thread.ask({ text, values });
  return {
    end: () => turns(() => thread.close()).finally(unlock),
    connect: () =>
      new Promise<PostgresPoolClient>((lend, refuse) => {
        if (turns.pendingCount >= MAX_WAITING) return refuse(new Error('Too many queries are waiting'));
        void turns(() => new Promise<void>((release) => lend({ query, release } as PostgresPoolClient)));
      }),
  };
}
