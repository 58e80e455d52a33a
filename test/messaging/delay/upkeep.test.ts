import { hash } from 'node:crypto';
import { expect, it } from 'vitest';
import { range, until } from '../../support/until.js';
import { bodiesOf, QUORUM, useWorld } from '../../support/world.js';

const world = useWorld({ env: false });
const HOUR = 3_600_000;
const HOUR_LEVEL = 'hopgate.delay.v1.15';
// Each upkeep pass reads the levels from the lowest to the highest.
const HIGHER_LEVEL = 'hopgate.delay.v1.21';
const UNDELIVERABLE = 'hopgate.delay.v1.undeliverable';
const CANARY = 'hopgate.delay.canary';
const EXPIRY_RISK = 'hopgate_delayed_policy_risk{setting="expires"}';

/** Starts a replica. Its `onNaming` calls back whenever the replica sends a queue's name to the broker. */
async function startWatched({ vhost }, env) {
  const gateway = await world.startBehindProxy(env, { vhost });
  const onNaming = (queue, then) => (gateway.proxy.onSent = (bytes) => bytes.includes(queue) && then());
  return Object.assign(gateway, { onNaming });
}

/** Holds the first message of a level, as a replica does during upkeep. Returns a function that requeues it. */
async function holdHead({ amqp }) {
  const channel = await amqp.connection.acquire();
  await channel.basicQos({ prefetchCount: 1 });
  await new Promise((resolve) => channel.basicConsume({ queue: HOUR_LEVEL }, resolve));
  return () => channel.close();
}

/**
 * Deletes the canary queue, as an expires policy would. It first waits until the replica has sent the queue's name
 * twice, because a deletion during the declaration would close the replica's connection.
 */
async function showSignOfExpiry(amqp, gateway) {
  let named = 0;
  gateway.onNaming(CANARY, () => named++);
  await until(() => named > 1);
  await amqp.deleteQueue(CANARY);
  await until(() => gateway.metric(EXPIRY_RISK));
}

it('does not requeue a later message ahead of one that another replica holds, which would make that one late', async () => {
  const place = await world.ownVhost();
  const [first, queue] = [await place.start(), await place.amqp.queue('target')];
  for (const body of [1, 2]) await first.publish(queue, { body, delayMs: HOUR });
  await first.kill();
  await expect.poll(() => place.amqp.inspect(HOUR_LEVEL)).toMatchObject({ messageCount: 2, consumerCount: 0 });
  const giveBack = await holdHead(place);
  const gateway = await startWatched(place);
  await new Promise((resolve) => gateway.onNaming(HIGHER_LEVEL, () => resolve(gateway.proxy.close())));
  await giveBack();
  await expect.poll(() => place.amqp.consumers(HOUR_LEVEL)).toBe(0);
  expect(await place.amqp.bodies(HOUR_LEVEL)).toEqual([1, 2]);
});

it('counts a delayed message that another replica holds briefly', async () => {
  const place = await world.ownVhost();
  const gateway = await startWatched(place);
  const queue = await place.amqp.queue('target');
  await gateway.publish(queue, { body: 1, delayMs: HOUR });
  let counted;
  // A count waits up to three seconds for the holder. A slower attempt proves nothing, so it is repeated.
  await until(async () => {
    const start = Date.now();
    const giveBack = await holdHead(place);
    const counting = gateway.get('/v1/delays');
    await new Promise((resolve) => gateway.onNaming(HOUR_LEVEL, resolve));
    await giveBack();
    counted = (await counting).body;
    return Date.now() - start < 3000;
  });
  expect(counted).toEqual({ waiting: 1, undeliverable: 0 });
});

it.each([
  ['with', true],
  ['without', false],
])('shows every undeliverable message to a peek, in order, %s the management API', async (_, seeing) => {
  const place = await world.ownVhost();
  const env = seeing ? { MANAGEMENT_URL: world.broker.managementUrl } : {};
  const gateway = await startWatched(place, env);
  for (const body of range(3)) {
    await gateway.post('/v1/exchanges/amq.direct/publish', { body, delayMs: 1 });
    await expect.poll(() => place.amqp.depth(UNDELIVERABLE)).toBe(body + 1);
  }
  const peek = async () => bodiesOf((await gateway.post('/v1/delays/undeliverable/peek')).body.messages).join();
  const seen = new Set([await peek()]);

  // Under an expires policy, every upkeep pass reads every queue.
  await showSignOfExpiry(place.amqp, gateway);
  let looks = 0;
  gateway.onNaming(HIGHER_LEVEL, () => looks++);
  await until(async () => seen.add(await peek()) && looks > 9);
  expect([...seen]).toEqual(['0,1,2']);
});

it('keeps undeliverable messages from expiring while a frozen replica holds the scan lock', async () => {
  const place = await world.ownVhost();
  const { amqp, setPolicy } = place;
  const gateway = await startWatched(place);
  await gateway.post('/v1/exchanges/amq.direct/publish', { body: 'kept', delayMs: 1 });
  await expect.poll(() => amqp.depth(UNDELIVERABLE)).toBe(1);
  const lock = `hopgate.scan.${hash('sha1', UNDELIVERABLE)}`;
  await until(() => amqp.queue(lock, {}, { durable: false, exclusive: true }).catch(() => false));
  await showSignOfExpiry(amqp, gateway);
  await setPolicy({ expires: 8000 }, { pattern: 'undeliverable|unread' });
  // Each queue checks its expiry on its own timer. Outliving a single unread queue would therefore prove nothing.
  for (const name of ['unread.first', 'unread.second']) {
    const unread = await amqp.queue(name, QUORUM);
    await until(() =>
      amqp.depth(unread).then(
        () => false,
        () => true,
      ),
    );
  }
  await expect.poll(() => amqp.bodies(UNDELIVERABLE)).toEqual(['kept']);
});
