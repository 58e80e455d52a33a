import { setTimeout as sleep } from 'node:timers/promises';
import { connect } from 'amqplib';
import { expect, it } from 'vitest';
import { Channel } from '../../../dist/broker/connections/channel.js';
import { withHead } from '../../../dist/broker/scanning/with-head.js';
import { range, until } from '../../support/until.js';
import { QUORUM, useWorld } from '../../support/world.js';

const world = useWorld({ env: false });
const TTL_MS = 100;

it('still dead-letters a message whose TTL expires while the head of the queue is being read', async () => {
  const connection = await connect(world.url, { noDelay: true });
  world.later(() => connection.close());
  const race = async () => {
    const target = await world.queue();
    const arrived = await world.amqp.collect(target);
    const level = await world.queue({
      ...QUORUM,
      'x-message-ttl': TTL_MS,
      'x-dead-letter-exchange': '',
      'x-dead-letter-routing-key': target,
      'x-dead-letter-strategy': 'at-least-once',
      'x-overflow': 'reject-publish',
    });
    for (const n of range(16)) {
      const channel = new Channel(await connection.createChannel(), {});
      // The sleep varies, so that the read happens just before, at or just after the moment of expiry.
      await Promise.all([world.amqp.send(level, 'x'), sleep(TTL_MS - 2 + n)]);
      await withHead(channel, level, async () => false);
      await channel.closeAndWait();
      await until(() => arrived.length > n);
    }
    return arrived.length;
  };
  expect(await Promise.all(range(8).map(race))).toEqual(Array(8).fill(16));
});
