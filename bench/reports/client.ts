import { connect } from 'amqplib';
import { Hopgate } from 'hopgate/client';
import { range } from '../../test/support/until.js';
import { compare } from '../compare.js';
import { consumeNatively, draining } from '../consuming.js';
import { latencies, measured } from '../figures.js';
import { bodyOf, publishByAmqp } from '../stage.js';

/** Runs callers that each await their own publish, and checks the queue's depth afterwards. */
function publishing(stage, pid, callers, publish) {
  return stage.withQueues(1, 'classic', async ([queue]) => {
    const result = await measured(pid, async () => {
      const [started, waits] = [performance.now(), []];
      let count = 0;
      const call = async () => {
        for (let at = performance.now(); at < started + stage.seconds * 1000; at = performance.now()) {
          await publish(queue, bodyOf());
          if (count++ % 100 === 0) waits.push(performance.now() - at);
        }
      };
      await Promise.all(range(callers).map(call));
      return { count, seconds: (performance.now() - started) / 1000, ...latencies(waits) };
    });
    await stage.checkDepth([queue], result.count);
    return result;
  });
}

/** The time includes the last acks. */
function working(stage, gateway, { concurrency, ...options }) {
  return draining(stage, gateway.pid, options, (queue, count) => {
    return new Promise((resolve, onError) => {
      const onSettled = () => --count === 0 && resolve(void worker.stop());
      const worker = new Hopgate({ url: gateway.url })
        .queue(queue)
        .work(async () => {}, { concurrency, onSettled, onError });
    });
  });
}

/** Measures `hopgate/client` next to amqplib, both in this process. */
export async function client(stage) {
  const near = await stage.startGateway();
  const hopgate = new Hopgate({ url: near.url });
  const url = await stage.startSlowLink();
  const [far, amqp] = [await stage.startGateway({ AMQP_URL: url }), await connect(url, { noDelay: true })];
  stage.stops.push(() => amqp.close());
  const byClient = (queue, body) => hopgate.queue(queue).publish({ body });
  const byAmqp = (queue, body) => publishByAmqp(stage.channel, '', queue, body);
  await compare(stage, 'The client library', [
    ...[256, 1].map((callers) => [
      `publish, ${callers} at once`,
      () => publishing(stage, near.pid, callers, byClient),
      'amqplib',
      () => publishing(stage, undefined, callers, byAmqp),
      callers === 256 && 0.7,
    ]),
    ...['classic', 'quorum'].map((type) => [
      `${type} worker, concurrency 32, broker 2 ms away`,
      () => working(stage, far, { type, count: 20_000, concurrency: 32 }),
      'amqplib, prefetch 32',
      () => consumeNatively(stage, { type, count: 20_000, amqp, prefetch: 32 }),
      0.6,
    ]),
  ]);
}
