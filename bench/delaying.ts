import { inParallel, range, until } from '../test/support/until.js';
import { measured } from './figures.js';
import { bodyOf } from './stage.js';

const COUNT = 10_000;

/**
 * Publishes a burst to a quorum queue in batches of 100, ten batches at a time, while amqplib consumes it. The measured
 * time ends when the last message arrives, and excludes the delay.
 */
export function burst(stage, gateway, delayMs) {
  return stage.withQueues(1, 'quorum', async ([queue]) => {
    const [due, arrived] = [new Map(), new Map()];
    const channel = await stage.amqp.createChannel();
    await channel.prefetch(400);
    await channel.consume(queue, (message) => {
      arrived.set(message.properties.messageId, Date.now());
      channel.ack(message);
    });
    const batch = JSON.stringify({ messages: Array(100).fill({ body: bodyOf(), delayMs }) });
    const result = await measured(gateway.pid, async () => {
      const started = Date.now();
      await inParallel(range(COUNT / 100), 10, async () => {
        const { status, body } = await gateway.fast(`/v1/queues/${queue}/publish/batch`, batch);
        if (status !== 200) throw new Error(`A batch answered ${status}`);
        for (const { messageId, deliverAt } of body.results) due.set(messageId, Date.parse(deliverAt));
      });
      await until(() => arrived.size === COUNT, 'every message to arrive');
      return { count: COUNT, seconds: (Math.max(...arrived.values()) - started - (delayMs ?? 0)) / 1000 };
    });
    await channel.close();
    const late = [...due].map(([id, at]) => arrived.get(id) - at);
    if (late.some((ms) => ms < 0)) throw new Error('A message came early');
    return { ...result, latest: Math.max(...late) };
  });
}
