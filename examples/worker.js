// A worker for the queue "reports". Run it with: node examples/worker.js
import { setTimeout as sleep } from 'node:timers/promises';
import { Hopgate } from 'hopgate/client';

const {
  HOPGATE_URL: url = 'http://localhost:3000',
  HOPGATE_KEY: key,
  LEASE_MS = 30_000,
  CONCURRENCY = 4,
} = process.env;
const hopgate = new Hopgate({ url, key });

/** Put your own work here. It can run more than once for the same message. */
async function makeReport({ body: { title, seconds = 1 }, messageId }, { signal }) {
  if (!title) throw new Error('A report needs a title');
  await sleep(seconds * 1000, undefined, { signal });
  await hopgate.queue('finished').publish({ body: { title, by: 'JavaScript' }, correlationId: messageId });
}

const worker = hopgate.queue('reports').work(makeReport, {
  concurrency: Number(CONCURRENCY),
  leaseMs: Number(LEASE_MS),
  maxAttempts: 3,
  onError: (error) => console.error(error.message),
  onSettled: ({ messageId, attempt }, outcome) => console.log(`${messageId}, attempt ${attempt}: ${outcome}`),
});

// The first signal lets the running jobs finish. A second one of the same kind ends the process.
for (const signal of ['SIGINT', 'SIGTERM']) process.once(signal, () => worker.stop());
await worker.done;
