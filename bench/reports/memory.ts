import { setTimeout as sleep } from 'node:timers/promises';
import { residentBytes } from '../../test/support/memory.js';
import { against, figure, median, table } from '../figures.js';
import { openSockets } from '../listeners.js';
import { publishSingly } from '../publishing.js';

// V8 releases unused memory only after the process has been idle for several seconds.
const SETTLE_MS = 20_000;

export async function idleClients(stage) {
  const row = table(
    'Resident memory for each idle SSE client, kB',
    'route',
    '1,000 clients',
    '10,000 clients',
    'target',
  );
  await stage.channel.assertExchange('idle', 'fanout');
  await stage.channel.assertQueue('idle');
  await stage.channel.assertQueue('idle-stream', { arguments: { 'x-queue-type': 'stream' } });
  for (const [route, path] of Object.entries({
    exchange: 'exchanges/idle',
    stream: 'streams/idle-stream',
    queue: 'queues/idle',
  })) {
    const gateway = await stage.startGateway();
    const settled = async () => (await sleep(SETTLE_MS), residentBytes(gateway.pid));
    const open = (count) => openSockets(gateway.url, Array(count).fill(`/v1/${path}/events`));
    const clients = await open(1);
    const [before, costs] = [await settled(), []];
    for (const total of [1000, 10_000]) {
      clients.push(...(await open(total + 1 - clients.length)));
      costs.push(((await settled()) - before) / total / 1000);
    }
    if ((await gateway.metric(`hopgate_sse_clients{kind="${route}"}`)) !== clients.length)
      throw new Error('Not every client is connected');
    row(route, ...costs.map(figure), against(40, Math.max(...costs) <= 40));
    for (const socket of clients) socket.destroy();
    await gateway.stop();
  }
}

/** Sends single publishes continuously. It switches to a new queue every 15 s to limit the broker's disk use. */
export async function soak(stage) {
  const gateway = await stage.startGateway();
  const samples = [];
  const sampler = setInterval(() => samples.push(residentBytes(gateway.pid) / 1e6), 1000);
  let count = 0;
  while (samples.length < stage.minutes * 60) count += (await publishSingly(stage, gateway, { seconds: 15 })).count;
  clearInterval(sampler);
  const fifth = Math.floor(samples.length / 5);
  const [early, late, peak] = [
    median(samples.slice(fifth, 2 * fifth)),
    median(samples.slice(-fifth)),
    Math.max(...samples),
  ];
  const row = table(
    `Resident memory over ${stage.minutes} minutes of publishing, MB`,
    'messages',
    'second fifth',
    'last fifth',
    'peak',
    'target',
  );
  row(
    figure(count),
    figure(early),
    figure(late),
    figure(peak),
    against('250, and under 5% growth', peak <= 250 && late < early * 1.05),
  );
}
