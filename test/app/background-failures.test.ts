import { expect, it } from 'vitest';
import { range, until } from '../support/until.js';
import { useWorld } from '../support/world.js';

const world = useWorld({ env: false });

const linesAbout = (gateway, pattern) => gateway.logs.filter(({ msg }) => pattern.test(msg));

it('logs one warning when a dead queue cannot be declared for many messages, and keeps the messages', async () => {
  const gateway = await world.start({ AMQP_URL: await world.user({ configure: '^(?!.*\\.dead$)' }) });
  const queue = await world.queue();
  await world.amqp.send(queue, ...range(5));
  await gateway.pull(queue, { max: 5, leaseMs: 100, maxAttempts: 1 });

  await expect.poll(() => world.amqp.depth(queue)).toBe(5);
  await expect
    .poll(() => linesAbout(gateway, /expired lease/))
    .toMatchObject([{ level: 'warn', queue, cause: expect.stringContaining(`${queue}.dead`) }]);
});

it('logs the missing permission when a replica cannot maintain the delay queues', async () => {
  const first = await world.start();
  await first.publish(await world.queue(), { body: 1, delayMs: 3_600_000 });
  await first.kill();

  const gateway = await world.start({ AMQP_URL: await world.user({ read: '^(?!hopgate\\.delay\\.v1\\.\\d)' }) });
  const { cause } = await until(() => linesAbout(gateway, /delay queue could not be read/)[0]);
  expect(cause).toMatch(/access to queue 'hopgate\.delay\.v1\.00'/);
});

it('logs the missing permission when a replica cannot use the delay queues at all', async () => {
  const first = await world.start();
  await first.publish(await world.queue(), { body: 1, delayMs: 3_600_000 });
  await first.kill();

  const others = '^(?!hopgate\\.delay)';
  const gateway = await world.start({ AMQP_URL: await world.user({ configure: others, write: others, read: others }) });
  // Newer RabbitMQ releases refuse even the check that the queue exists. Older releases refuse the consumers of
  // the due queue and the short-delay queue, in either order.
  await expect
    .poll(() => linesAbout(gateway, /may not use the delay queues|Cannot consume/).map(({ cause }) => cause))
    .toContainEqual(expect.stringContaining("access to queue 'hopgate.delay.v1.due'"));
});
