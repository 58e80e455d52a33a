import { fork } from 'node:child_process';
import { once } from 'node:events';
import { setTimeout as sleep } from 'node:timers/promises';
import { connect } from 'amqplib';
import { Cluster } from '../../test/support/cluster.js';
import { against, atRate, figure, median, spread, table } from '../figures.js';
import { bodyOf, publishByAmqp } from '../stage.js';

const PROBES_PER_SECOND = 20;
// A round must outlast the confirm timeout of the messages that were sent before the stall was detected.
const LEAST_SECONDS = 12;
const BATCHES = { clients: 8, batch: 100 };

/**
 * Runs the faulty queue's publishers in a separate process. Returns a function that stops them and returns their
 * counts.
 */
async function startSenders(stage, gateway, queue, options) {
  const child = fork(new URL('../senders.ts', import.meta.url), [gateway.url, queue, JSON.stringify(options)]);
  stage.stops.push(() => child.kill());
  await once(child, 'message');
  return async () => (child.send('stop'), (await once(child, 'message'))[0]);
}

/** Publishes to a healthy queue through the gateway and over AMQP, and requests /healthz, all at the same moments. */
async function probe(stage, gateway, channel) {
  const times = { ours: [], amqp: [], healthz: [] };
  let failed = 0;
  const timed = async (name, call) => {
    const started = performance.now();
    await call();
    times[name].push(performance.now() - started);
  };
  const publish = async () =>
    (failed += Number((await gateway.fast('/v1/queues/healthy/publish', { body: bodyOf() })).status !== 200));
  await atRate(PROBES_PER_SECOND, PROBES_PER_SECOND * Math.max(LEAST_SECONDS, stage.seconds), () =>
    Promise.all([
      timed('ours', publish),
      timed('amqp', () => publishByAmqp(channel, '', 'healthy', bodyOf())),
      timed('healthz', () => gateway.fast('/healthz', undefined, undefined, 'GET')),
    ]),
  );
  const [ours, amqp, healthz] = Object.values(times).map(median);
  return { ours, amqp, healthz, failed, sent: times.ours.length, ratio: ours / (amqp + healthz) };
}

/** @param fault.start injects the fault once the queue is busy, and returns a function that ends the fault */
async function measure(stage, { near, far = near }, { type, senders, start }) {
  const [amqp, owner] = await Promise.all([near, far].map((node) => connect(node.url(), { noDelay: true })));
  const [channel, declaring] = [await amqp.createConfirmChannel(), await owner.createChannel()];
  const queue = `troubled${++stage.names}`;
  await channel.assertQueue('healthy');
  await declaring.assertQueue(queue, { arguments: { 'x-queue-type': type } });
  await owner.close();
  const gateway = await stage.startGateway({ AMQP_URL: near.url() });
  const stopSenders = await startSenders(stage, gateway, queue, senders);
  await sleep(1000);
  const end = await start?.(queue);
  const result = await probe(stage, gateway, channel).finally(end);
  const answers = await stopSenders();
  await gateway.stop();
  await channel.deleteQueue(queue);
  await amqp.close();
  return { ...result, ...answers };
}

/** Measures publishes to a healthy queue while another queue has a fault. */
export async function isolation(stage) {
  const row = table(
    'Publishes to a healthy queue, in ms',
    ...[
      'while',
      'failed',
      'median',
      'AMQP',
      '/healthz',
      'ratio to their sum',
      'target',
      'its own 429s',
      'its own "maybe"s',
    ],
  );
  const report = async (name, nodes, fault) => {
    if (!stage.work.test(name)) return;
    const [where, runs] = [await nodes(), []];
    while (runs.length < stage.rounds) runs.push(await measure(stage, where, fault(where)));
    const all = (field) => runs.map((run) => run[field]);
    const sum = (field) => all(field).reduce((total, count) => total + count);
    row(
      name,
      `${sum('failed')} of ${sum('sent')}`,
      ...['ours', 'amqp', 'healthz'].map((field) => figure(median(all(field)))),
      spread(all('ratio')),
      against(3, sum('failed') === 0 && median(all('ratio')) <= 3),
      spread(all('refused')),
      spread(all('maybe')),
    );
  };
  const oneNode = () => ({ near: stage.broker });
  const stalled = (senders) => () => ({ type: 'quorum', senders, start: (queue) => stage.broker.stall('/', queue) });
  await report('a quorum queue is stalled, 8 senders of batches of 100', oneNode, stalled(BATCHES));
  await report('a quorum queue is stalled, 20 publishes a second', oneNode, stalled({ everyMs: 50 }));
  await report('a quorum queue is flooded with batches of 1,000', oneNode, () => ({
    type: 'quorum',
    senders: { clients: 8, batch: 1000 },
  }));
  const threeNodes = async () => {
    const cluster = new Cluster();
    stage.stops.push(cluster.kill);
    const [near, , far] = await cluster.form(3);
    return { near, far };
  };
  await report('one node of three is frozen, with a classic queue', threeNodes, ({ far }) => ({
    type: 'classic',
    senders: BATCHES,
    start: () => far.freeze(),
  }));
}
