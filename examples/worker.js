// A worker for the queue "reports". Run it with: node examples/worker.js
import { setTimeout as sleep } from 'node:timers/promises';

const { HOPGATE_URL = 'http://localhost:3000', HOPGATE_KEY } = process.env;
const leaseMs = Number(process.env.LEASE_MS ?? 30_000);
const maxAttempts = 3;

/** Put your own work here. It can run more than once for the same message. */
async function makeReport({ title, seconds = 1 }) {
  if (!title) throw new Error('A report needs a title');
  await sleep(seconds * 1000);
  return { title, by: 'JavaScript' };
}

async function post(path, body) {
  const response = await fetch(`${HOPGATE_URL}/v1/queues/${path}`, {
    method: 'POST',
    headers: HOPGATE_KEY ? { authorization: `Bearer ${HOPGATE_KEY}` } : {},
    body: JSON.stringify(body),
    signal: AbortSignal.timeout(60_000),
  });
  const answer = await response.json();
  // A failed settlement returns 207, and the error is in `results`.
  if (response.status !== 200) throw new Error((answer.results?.[0] ?? answer).detail);
  return answer;
}

async function handle({ body, messageId, receipt, attempt }) {
  const settle = (action, more) => post(`reports/${action}`, { receipts: [receipt], ...more });
  // Renew after each third of the lease, so that the lease survives one failed renewal.
  const renew = () => settle('extend', { leaseMs }).catch((error) => console.error(`Not renewed: ${error.message}`));
  const renewal = setInterval(renew, leaseMs / 3);
  let reason;
  try {
    await post('finished/publish', { body: await makeReport(body), correlationId: messageId });
  } catch (error) {
    reason = error.message.slice(0, 200);
  }
  clearInterval(renewal);
  const { results } = await (reason === undefined ? settle('ack') : settle('retry', { maxAttempts, reason }));
  console.log(`${messageId}, attempt ${attempt}: ${results[0].outcome ?? 'done'}`);
}

for (;;) {
  try {
    // With maxAttempts on the pull, a job that crashes this process also counts as an attempt.
    const { messages } = await post('reports/pull', { leaseMs, maxAttempts });
    for (const message of messages) await handle(message);
  } catch (error) {
    // An unsettled message is redelivered when its lease expires.
    console.error(error.message);
    await sleep(1000);
  }
}
