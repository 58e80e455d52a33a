import { expect, inject, it } from 'vitest';
import { Management } from '../../support/broker.js';
import { unique, useWorld, verdict } from '../../support/world.js';

// A cluster that was upgraded to RabbitMQ 4.3 lacks the feature flag below until its operator enables it.
const hasFault = await new Management(inject('broker')).since('4.3');
const environment = { RABBITMQ_FEATURE_FLAGS: '-topic_binding_projection_v5' };
const world = useWorld({ ownBroker: hasFault ? { environment } : undefined });

it.each([
  ['by default', '', true],
  ['for the empty key', '?routingKey=', true],
  ["where it cannot learn the exchange's type", '', false],
])('delivers only messages from the subscribed exchange, %s', async (_, query, mayConfigure) => {
  const { amqp } = world;
  const [own, other, upstream] = [await world.exchange(), await world.exchange(), await world.exchange('fanout')];
  const neighbour = await world.ownVhost();
  const foreign = await neighbour.amqp.exchange(mayConfigure ? own : unique());
  await amqp.with((channel) => channel.exchangeBind({ source: upstream, destination: own }));
  const gateway = mayConfigure
    ? world.gateway
    : await world.start({ AMQP_URL: await world.user({ configure: '^hopgate\\.' }) });
  const events = await gateway.subscribe(`/v1/exchanges/${own}/events${query}`);
  world.later(events.close);
  await amqp.publish({ exchange: other, routingKey: '' }, 'another exchange');
  await neighbour.amqp.publish({ exchange: foreign, routingKey: '' }, 'another vhost');
  const expected = mayConfigure ? ['through a binding', 'own'] : ['own'];
  if (mayConfigure) await amqp.publish({ exchange: upstream, routingKey: '' }, 'through a binding');
  await amqp.publish({ exchange: own, routingKey: '' }, 'own');
  await events.received(expected.length);
  expect(events.bodies).toEqual(expected);
});

it('still delivers messages with the empty key from a direct exchange by default', async () => {
  const exchange = await world.exchange('direct');
  const events = await world.gateway.subscribe(`/v1/exchanges/${exchange}/events`);
  world.later(events.close);
  await world.amqp.publish({ exchange, routingKey: '' }, 1);
  expect(await events.received(1)).toMatchObject([{ body: 1 }]);
});

it("refuses a caller's binding with the empty key only if it would receive other exchanges' messages", async () => {
  const gateway = await world.start({ MANAGEMENT_URL: world.broker.managementUrl });
  const [queue, topic, direct] = [await world.queue(), await world.exchange(), await world.exchange('direct')];
  const bind = async (source) => verdict(await gateway.post(`/v1/queues/${queue}/bind`, { source }));
  expect([await bind(topic), await bind(direct)]).toEqual([hasFault ? '400 invalid-request' : '200', '200']);

  // This reproduces the broker's bug directly. Without it, the tests above could pass on a broker without the bug.
  await world.amqp.bind(queue, topic, '');
  await world.amqp.publish({ exchange: await world.exchange(), routingKey: '' }, 'stray');
  expect(await world.amqp.bodies(queue)).toEqual(hasFault ? ['stray'] : []);
});

it('diverts messages from the alternate exchange while a client subscribes to them, as documented', async () => {
  const { exchange: alternate, queue } = await world.route('fanout');
  const exchange = await world.exchange('topic', { arguments: { 'alternate-exchange': alternate } });
  await world.amqp.publish({ exchange, routingKey: 'a' }, 'unheard');
  const events = await world.gateway.subscribe(`/v1/exchanges/${exchange}/events?routingKey=a`);
  world.later(events.close);
  await world.amqp.publish({ exchange, routingKey: 'a' }, 'heard');
  await world.amqp.publish({ exchange, routingKey: 'b' }, 'not asked for');
  expect(await world.amqp.bodies(queue)).toEqual(['unheard', 'not asked for']);
});
