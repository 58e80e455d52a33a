import { once } from 'node:events';
import { createServer } from 'node:http';
import { scratchFile } from '../../test/support/scratch.js';
import { until } from '../../test/support/until.js';
import { waitsOf } from '../compare.js';
import { figure, interleave, measured, medianOf, spread, table } from '../figures.js';
import { fill } from '../publishing.js';
import { bodyOf } from '../stage.js';
import { wrk } from '../wrk.js';

const DELIVERIES = 10_000;

/**
 * Measures one webhook with default settings. Its endpoint withholds all responses until the queue is filled, and then
 * returns 204 immediately.
 */
async function webhook(stage) {
  const target = { held: [], count: 0, lastAt: 0 };
  const answer = (response) => {
    response.writeHead(204).end();
    target.count++;
    target.lastAt = performance.now();
  };
  const server = createServer((request, response) =>
    request.resume().on('end', () => (target.held ? target.held.push(response) : answer(response))),
  );
  await once(server.listen(0, '127.0.0.1'), 'listening');
  stage.stops.push(() => server.close().closeAllConnections());
  const { queue } = await stage.channel.assertQueue('hooked');
  const url = `http://127.0.0.1:${server.address().port}`;
  const webhooks = [{ name: 'bench', queue, url, secret: `whsec_${btoa('x'.repeat(32))}` }];
  const gateway = await stage.startGateway({ CONFIG_FILE: scratchFile('config.yaml', JSON.stringify({ webhooks })) });
  return async () => {
    Object.assign(target, { held: [], count: 0 });
    await fill(stage, queue, (sent) => sent < DELIVERIES, { taken: 10 });
    const result = await measured(gateway.pid, async () => {
      const started = performance.now();
      target.held.forEach(answer);
      target.held = undefined;
      await until(() => target.count >= DELIVERIES, 'every delivery');
      return { count: DELIVERIES, seconds: (target.lastAt - started) / 1000 };
    });
    await stage.checkDepth([queue], 0);
    return result;
  };
}

/** wrk sends requests on 64 connections, and amqplib replies. */
async function requestAndReply(stage) {
  const { url, pid } = await stage.startGateway();
  const channel = await stage.amqp.createChannel();
  const { queue } = await channel.assertQueue('asked');
  const answer = ({ content, properties: { replyTo, correlationId } }) =>
    channel.sendToQueue(replyTo, content, { correlationId, contentType: 'application/json' });
  await channel.consume(queue, answer, { noAck: true });
  const body = JSON.stringify({ body: bodyOf() });
  return () =>
    measured(pid, () =>
      wrk({ url, paths: [`/v1/queues/${queue}/request`], body, connections: 64, seconds: stage.seconds }),
    );
}

export async function calls(stage) {
  const ways = { 'webhook deliveries': await webhook(stage), 'request and reply': await requestAndReply(stage) };
  const results = await interleave(stage.rounds, Object.values(ways));
  const row = table('Calls', 'work', 'each second', 'p50 / p99, ms', 'CPU, µs each');
  Object.keys(ways).forEach((name, index) => {
    const runs = results[index];
    row(name, spread(runs.map(({ rate }) => rate)), waitsOf(runs), figure(medianOf(runs, 'cpu')));
  });
}
