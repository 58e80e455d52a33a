import { expect, it } from 'vitest';
import { inParallel, range, until } from '../../support/until.js';
import { useWorld } from '../../support/world.js';

const world = useWorld({ env: { MAX_IN_FLIGHT: 2000 } });
const SOON = 'hopgate.delay.soon.v1';
const fates = (outcome) => world.gateway.metric(`hopgate_delayed_due_total{outcome="${outcome}"}`);

/**
 * Publishes a burst of delayed messages to a new queue. The returned `onTime` waits for all of them, checks that none
 * arrived early, and returns them.
 */
async function delayBurst(gateway, count, message) {
  const queue = await world.queue();
  const arrived = await world.amqp.collect(queue);
  const due = new Map();
  await inParallel(range(count / 100), 2, async () => {
    const { status, body } = await gateway.fast(`/v1/queues/${queue}/publish/batch`, {
      messages: Array(100).fill(message),
    });
    expect(status).toBe(200);
    for (const { messageId, deliverAt } of body.results) due.set(messageId, Date.parse(deliverAt));
  });
  const onTime = async () => {
    await until(() => new Set(arrived.map(({ messageId }) => messageId)).size === count, 'the whole burst');
    expect(arrived.filter(({ messageId, at }) => at < due.get(messageId))).toEqual([]);
    return arrived;
  };
  return { onTime };
}

it('delivers a burst larger than MAX_IN_FLIGHT once and never early, without delaying any message again', async () => {
  const { onTime } = await delayBurst(world.gateway, 3000, { body: 1, delayMs: 3000 });
  expect(await onTime()).toHaveLength(3000);
  await expect.poll(() => fates('delivered')).toBe(3000);
  expect([await fates('early'), await world.amqp.consumers(SOON)]).toEqual([0, 1]);
});

it.each(['SIGKILL', 'SIGTERM'])(
  'loses no message and sends none early when the replica that holds them receives %s',
  async (signal) => {
    const gateway = await world.start();
    await expect.poll(() => world.amqp.consumers(SOON)).toBe(2);
    const { onTime } = await delayBurst(gateway, 200, { body: 1, delayMs: 3000 });
    await expect.poll(() => world.amqp.depth(SOON)).toBe(0);
    await gateway.stop(signal);
    expect((await onTime()).length).toBeGreaterThanOrEqual(200);
  },
);

it('sends no message early when the short-delay queue is deleted, and declares it again', async () => {
  await world.amqp.deleteQueue(SOON);
  const { onTime } = await delayBurst(world.gateway, 100, { body: 1, delayMs: 2900 });
  expect(await onTime()).toHaveLength(100);
  await expect.poll(() => world.amqp.consumers(SOON)).toBe(1);
  expect(await world.gateway.metric('hopgate_delayed_policy_risk{setting="message-ttl"}')).toBe(0);
});

it('moves messages to the delay ladder when it has no capacity to hold them in memory', async () => {
  const before = await fates('early');
  // The capacity is estimated from the largest recent message. The gateway itself would not send such a large message
  // to the short-delay queue, so the test publishes it directly.
  const queue = await world.queue();
  const labels = { 'x-hopgate-to-exchange': '', 'x-hopgate-to-routing-key': queue };
  const headers = { ...labels, 'x-hopgate-due-at': Date.now() + 3000, 'x-hopgate-last-wait': 3000 };
  await world.amqp.publish({ routingKey: SOON, headers }, Buffer.alloc(2_000_000));
  const { onTime } = await delayBurst(world.gateway, 100, { body: 1, delayMs: 3100 });
  expect(await onTime()).toHaveLength(100);
  expect(await fates('early')).toBeGreaterThan(before);
});
