import { setTimeout as sleep } from 'node:timers/promises';
import { Hopgate } from 'hopgate/client';
import { range, until } from '../test/support/until.js';
import { LEASE_MS, QUEUES } from './actors.js';

const URL_OF_ANY = 'http://any-replica.invalid';
const CALLERS = 32;
const CONCURRENCY = 16;

/** Returns a client that sends each request to a random replica, as a load balancer would. */
function clientOf({ replicas, key }, random) {
  const toAny = (url, request) => fetch(url.replace(URL_OF_ANY, random.pick(replicas).url), request);
  return new Hopgate({ url: URL_OF_ANY, key, fetch: toAny });
}

/** Runs callers that share one client, and so share its batches. Some messages are unroutable or invalid. */
export async function clientPublisher(stage, random) {
  const { ledger, publishing, mayPublish, byClients } = stage;
  const exchange = clientOf(stage, random).exchange('chaos');
  const publishOne = async () => {
    const message = { routingKey: random.chance(0.01) ? 'unbound' : random.pick(QUEUES), body: ledger.open() };
    const isInvalid = random.chance(0.005);
    ledger.routes[message.body.n] = `${message.routingKey}, by the client`;
    const options = { deadlineMs: random.between(0, 5000), retryMaybe: random.chance(0.5) };
    const result = await exchange.publish({ ...message, ...(isInvalid && { priority: -1 }) }, options).then(
      () => ({ status: 200 }),
      (error) => error,
    );
    ledger.answer(message.body, result);
    if (result.status === 200) byClients.confirmed++;
    if (isInvalid ? result.status === 200 : result.status === 400) ledger.violate('resultsOfOthers');
  };
  await Promise.all(
    range(CALLERS).map(async () => {
      while (publishing()) await (mayPublish() ? publishOne() : sleep(10));
    }),
  );
}

/** Runs one worker for the whole run. A few jobs fail, and a few last longer than their lease. */
export async function clientWorker(stage, random, queue) {
  const { ledger, byClients } = stage;
  let running = 0;
  const handle = async ({ body }) => {
    if (++running > CONCURRENCY) ledger.violate('tooManyJobs');
    await sleep(random.chance(0.001) ? 1.5 * LEASE_MS : 0);
    running--;
    const fails = random.chance(0.02);
    ledger.deliver(body, fails);
    if (fails) throw new Error('A planned failure');
  };
  const worker = clientOf(stage, random)
    .queue(queue)
    .work(handle, {
      concurrency: CONCURRENCY,
      leaseMs: LEASE_MS,
      maxAttempts: 1000,
      retryDelayMs: 100,
      onError: () => {},
      onSettled: (_, outcome) => (byClients.jobs += Number(outcome === 'done')),
    });
  const onEnd = () => stage.working() && ledger.violate('workersEnded');
  worker.done.then(onEnd, onEnd);
  await until(() => !stage.working(), 'the run to end', Infinity);
  await worker.stop();
}
