import { setTimeout as sleep } from 'node:timers/promises';
import { Pool } from 'undici';
import { stringify } from 'yaml';
import { scratchFile } from '../../test/support/scratch.js';
import { range } from '../../test/support/until.js';
import { compare } from '../compare.js';
import { latencies } from '../figures.js';
import { bodyOf } from '../stage.js';

const KEYS = 1000;
const TYPES = ['classic', 'quorum'];

async function fill({ channel }, queue, count) {
  for (const n of range(count)) {
    const body = Buffer.from(JSON.stringify({ ...bodyOf(240), n }));
    const options = { persistent: true, contentType: 'application/json', headers: { key: `order-${n % KEYS}` } };
    channel.sendToQueue(queue, body, options);
    if (n % 1000 === 999) await channel.waitForConfirms();
  }
  await channel.waitForConfirms();
}

/** Drains a queue with workers that pull one job at a time. Half of the workers use each replica. */
async function drain(stage, replicas, queue, { count, workers = 32, jobMs = 0, ackInPull = true }) {
  await fill(stage, queue, count);
  const pools = replicas.map(({ url }) => new Pool(url));
  const [waits, finished] = [[], new Set()];
  let left = count;
  const work = async (worker) => {
    const call = async (route, request) => {
      const path = `/v1/queues/${queue}/${route}`;
      const response = await pools[worker % 2].request({ method: 'POST', path, body: JSON.stringify(request) });
      const body = await response.body.json();
      if (response.statusCode !== 200 || body.acked?.some(({ status }) => status !== 200))
        throw new Error(`${route} answered ${JSON.stringify(body)}`);
      return body;
    };
    let receipts = [];
    while (left-- > 0) {
      const started = performance.now();
      const [{ body, receipt }] = (await call('pull', ackInPull ? { ack: receipts } : {})).messages;
      if (queue.startsWith('ordered') && body.n >= KEYS && !finished.has(body.n - KEYS))
        throw new Error(`Message ${body.n} came before the previous one of its key`);
      if (jobMs > 0) await sleep(jobMs);
      finished.add(body.n);
      receipts = [receipt];
      if (!ackInPull) await call('ack', { receipts: receipts.splice(0) });
      waits.push(performance.now() - started);
    }
    await call('ack', { receipts });
  };
  const started = performance.now();
  await Promise.all(range(workers).map(work));
  const seconds = (performance.now() - started) / 1000;
  await Promise.all(pools.map((pool) => pool.close()));
  if (finished.size !== count) throw new Error(`${finished.size} of ${count} messages were delivered`);
  await stage.checkDepth([queue], 0);
  return { rate: count / seconds, ...latencies(waits) };
}

/** Measures a queue with `orderBy` against a plain queue, and against a single worker. */
export async function order(stage) {
  for (const type of TYPES) {
    await stage.channel.assertQueue(`plain-${type}`, { arguments: { 'x-queue-type': type } });
    const table = { 'x-queue-type': type, 'x-single-active-consumer': true };
    await stage.channel.assertQueue(`ordered-${type}`, { arguments: table });
  }
  const queues = TYPES.map((type) => ({ name: `ordered-${type}`, orderBy: 'header.key' }));
  const CONFIG_FILE = scratchFile('config.yaml', stringify({ queues }));
  const replicas = [await stage.startGateway({ CONFIG_FILE }), await stage.startGateway({ CONFIG_FILE })];
  const run = (queue, options) => () => drain(stage, replicas, queue, options);
  const rows = TYPES.flatMap((type) => [
    ...[true, false].map((ackInPull) => [
      `${type}, ${ackInPull ? 'ack in pull' : 'pull then ack'}`,
      run(`ordered-${type}`, { count: 10_000, ackInPull }),
      'no order',
      run(`plain-${type}`, { count: 10_000, ackInPull }),
      0.5,
    ]),
    [
      `${type}, 50 ms jobs`,
      run(`ordered-${type}`, { count: 3200, jobMs: 50 }),
      'one worker',
      run(`ordered-${type}`, { count: 60, jobMs: 50, workers: 1 }),
      25,
    ],
  ]);
  await compare(stage, 'Order per key: 32 workers, 1,000 keys and two replicas', rows);
}
