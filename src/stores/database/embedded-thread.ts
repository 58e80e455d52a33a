import { PGlite } from '@electric-sql/pglite';
import { parentPort, workerData } from 'node:worker_threads';
import { messageOf } from '../../core/problem/problem.js';

export type ThreadRequest = { text: string; values: unknown[] } | 'close';
export type ThreadResponse = { rows: unknown[] } | { failure: { message: string; code?: string } };

const database = await PGlite.create(workerData as string);

async function handle(request: ThreadRequest): Promise<ThreadResponse> {
  try {
    if (request !== 'close') return { rows: (await database.query(request.text, request.values)).rows };
    await database.close();
    return { rows: [] };
  } catch (error) {
    return { failure: { message: messageOf(error), code: (error as { code?: string }).code } };
  }
}

parentPort?.on(
  'message',
  (request: ThreadRequest) => void handle(request).then((response) => parentPort?.postMessage(response)),
);
parentPort?.postMessage({ rows: [] });
