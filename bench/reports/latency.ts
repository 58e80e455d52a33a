import { setTimeout as sleep } from 'node:timers/promises';
import { range, until } from '../../test/support/until.js';
import { against, atRate, figure, interleave, latencies, medianOf, percentile, spread, table } from '../figures.js';
import { listen } from '../listeners.js';
import { bodyOf } from '../stage.js';

const PER_SECOND = 500;

/**
 * Measures the time from the start of a publish until a consumer has the body. `consume` returns a function that stops
 * the consumer.
 */
function trip(stage, publish, consume) {
  return stage.withQueues(1, 'classic', async ([queue]) => {
    const waits = [];
    const stop = await consume(queue, ({ at }) => waits.push(performance.now() - at));
    const count = PER_SECOND * stage.seconds;
    await atRate(PER_SECOND, count, () => publish(queue, { ...bodyOf(232), at: performance.now() }));
    await until(() => waits.length === count, 'every message to arrive');
    await stop();
    return latencies(waits);
  });
}

export async function latency(stage) {
  const gateway = await stage.startGateway();
  const confirming = await stage.amqp.createConfirmChannel();
  const byAmqp = (queue, body) =>
    confirming.sendToQueue(queue, Buffer.from(JSON.stringify(body)), { persistent: true });
  const byHttp = (queue, body) => gateway.fast(`/v1/queues/${queue}/publish`, { body });
  const native = async (queue, arrived) => {
    const channel = await stage.amqp.createChannel();
    await channel.prefetch(400);
    await channel.consume(queue, (message) => (arrived(JSON.parse(message.content)), channel.ack(message)));
    return () => channel.close();
  };
  const sse = async (queue, arrived) => {
    const response = await listen(`${gateway.url}/v1/queues/${queue}/events?autoAck=true`, ({ body }) => arrived(body));
    return () => response.destroy();
  };
  const polling = (workers) => (queue, arrived) => {
    let stopped = false;
    const work = async () => {
      while (!stopped) {
        const { messages } = (await gateway.fast(`/v1/queues/${queue}/pull`, { max: 100, waitMs: 500, autoAck: true }))
          .body;
        for (const { body } of messages) arrived(body);
      }
    };
    const working = Promise.all(range(workers).map(work));
    return () => ((stopped = true), working);
  };
  const ways = {
    'AMQP to AMQP': [byAmqp, native],
    'HTTP to SSE': [byHttp, sse],
    'HTTP to polls, 4 workers': [byHttp, polling(4)],
    'HTTP to polls, 1 worker': [byHttp, polling(1)],
  };
  const results = await interleave(
    stage.rounds,
    Object.values(ways).map((way) => () => trip(stage, ...way)),
  );
  const row = table(
    `Publish to client, at ${PER_SECOND} msg/s`,
    'path',
    'p50, ms',
    'p99, ms',
    'over AMQP at p50, ms',
    'target',
  );
  Object.keys(ways).forEach((name, index) => {
    const runs = results[index];
    const over = medianOf(runs, 'p50') - medianOf(results[0], 'p50');
    row(
      name,
      spread(runs.map(({ p50 }) => p50)),
      spread(runs.map(({ p99 }) => p99)),
      ...(index ? [figure(over), against(2, over <= 2)] : ['', '']),
    );
  });
}

/** Measures how long after its `deliverAt` a delayed message arrives. */
export async function lateness(stage) {
  const gateway = await stage.startGateway();
  const row = table(
    'Lateness of delayed messages on an idle broker',
    'messages',
    'least, ms',
    'p50, ms',
    'most, ms',
    'target',
  );
  await stage.withQueues(1, 'classic', async ([queue]) => {
    const [due, arrived] = [new Map(), new Map()];
    await stage.channel.consume(queue, (message) => message && arrived.set(message.properties.messageId, Date.now()), {
      noAck: true,
    });
    for (const delayMs of range(8).flatMap(() => [1, 100, 250, 700, 1501, 3100, 6300, 12_700])) {
      const { body } = await gateway.fast(`/v1/queues/${queue}/publish`, { body: 1, delayMs });
      due.set(body.messageId, Date.parse(body.deliverAt));
      await sleep(50);
    }
    await until(() => arrived.size === due.size);
    const late = [...due].map(([id, at]) => arrived.get(id) - at);
    row(
      late.length,
      ...[0, 0.5, 1].map((share) => percentile(late, share)),
      against(
        '0 to 500',
        late.every((ms) => ms >= 0 && ms < 500),
      ),
    );
  });
}
