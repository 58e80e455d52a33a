import { connect } from 'amqplib';
import { expect, it } from 'vitest';
import { range, until } from '../../support/until.js';
import { statuses, STREAM, useWorld, verdict } from '../../support/world.js';

const world = useWorld();
const UNDELIVERABLE = 'hopgate.delay.v1.undeliverable';
const reconnects = (gateway) => gateway.metric('hopgate_broker_reconnects_total');

/** Publishes with amqplib, because the usual test client cannot write a decimal or an empty body with a type. */
async function writeWithAmqplib(queue, content, properties) {
  const connection = await connect(world.url);
  const channel = await connection.createConfirmChannel();
  channel.sendToQueue(queue, Buffer.from(content), properties);
  await channel.waitForConfirms();
  await connection.close();
}

it.each([
  [{ headers: { 'x-stream-filter-value': 42 } }, 'headers'],
  [{ headers: { 'x-stream-filter-value': null } }, 'headers'],
  [{ headers: { 'x-stream-filter-value': ['a'] } }, 'headers'],
  [{ headers: { 'x-stream-filter-value': 'a\0b' } }, 'headers'],
  [{ headers: { 'x-stream-filter-value': 'é'.repeat(2049) } }, 'headers'],
  [{ headers: { 'x-amqp-1.0-properties': 'a' } }, 'headers'],
  [{ headers: { 'x-amqp-1.0-footer': 'a' }, delayMs: 1 }, 'headers'],
  [{ type: 'amqp-1.0' }, 'type'],
])('refuses message %#, which a stream could not convert', async (fields, field) => {
  const response = await world.gateway.publish(await world.queue(STREAM), { body: '', ...fields });
  expect([verdict(response), response.body.errors[0].field]).toEqual(['400 invalid-request no', field]);
});

it('refuses unconvertible messages on the raw route too, and accepts a text filter value', async () => {
  const stream = await world.queue(STREAM);
  const raw = async (query) => verdict(await world.gateway.post(`/v1/queues/${stream}/publish/raw?${query}`, ''));
  expect([await raw('type=amqp-1.0'), await raw('header.x-amqp-1.0-properties=a')]).toEqual(
    Array(2).fill('400 invalid-request no'),
  );
  expect(await raw(`header.x-stream-filter-value=${'a'.repeat(4096)}`)).toBe('200');
  expect(await reconnects(world.gateway)).toBe(0);
});

it('treats a due message that keeps closing the connection as undeliverable, and relays the others', async () => {
  const gateway = await world.start();
  const [stream, queue] = [await world.queue(STREAM), await world.queue()];
  await gateway.publish(queue, { body: 'before', delayMs: 0 });
  const due = (target, body, headers) =>
    writeWithAmqplib('hopgate.delay.v1.due', body, {
      contentType: 'text/plain',
      headers: { 'x-hopgate-to-exchange': '', 'x-hopgate-to-routing-key': target, 'x-hopgate-headers': headers },
    });
  // No RabbitMQ release can store a decimal in a stream, and the gateway's checks do not detect this case.
  await due(stream, 'poison', { price: { '!': 'decimal', value: { places: 1, digits: 1 } } });
  await expect.poll(() => world.amqp.depth(UNDELIVERABLE)).toBe(1);
  await Promise.all([gateway.ready(), world.gateway.ready()]);
  const before = (await reconnects(gateway)) + (await reconnects(world.gateway));
  expect(before).toBe(1);

  await due(queue, 'harmless here', { 'x-stream-filter-value': 42 });
  await due(stream, 'foreseen', { 'x-stream-filter-value': 42 });
  await expect.poll(() => world.amqp.depth(queue)).toBe(2);
  await expect.poll(() => world.amqp.depth(UNDELIVERABLE)).toBe((await world.broker.since('3.13')) ? 2 : 1);
  expect((await reconnects(gateway)) + (await reconnects(world.gateway))).toBe(before);
  expect(await world.amqp.bodies(queue)).toEqual(['before', 'harmless here']);
});

it('closes only the reader of a stream with an unreadable message, and lets it resume after that message', async () => {
  const gateway = await world.start();
  const [poisoned, ...others] = await Promise.all(range(4).map(() => world.queue(STREAM)));
  const read = (stream, query = '') => gateway.subscribe(`/v1/streams/${stream}/events?${query}`);
  const [victim, ...bystanders] = await Promise.all([poisoned, ...others].map((stream) => read(stream)));
  const poison = (await world.broker.since('3.13')) ? { type: 'amqp-1.0' } : { headers: { 'x-basic-type': 1 } };
  await writeWithAmqplib(poisoned, '', poison);
  let sent = 0;
  await until(async () => {
    await Promise.all(others.map((stream) => world.amqp.send(stream, sent)));
    return ++sent && victim.ended;
  });
  expect(await victim.closedWith()).toMatchObject({ status: 503, code: 'unreadable-message' });

  await world.amqp.send(poisoned, 'after');
  const after = await read(poisoned, 'from=1');
  expect((await (await read(poisoned, 'from=first')).closedWith()).code).toBe('unreadable-message');
  await world.amqp.send(poisoned, 'later');
  await after.received(2);
  expect(after.names).toEqual(['ready', 'message', 'message']);
  for (const bystander of bystanders) {
    await bystander.received(sent);
    expect([bystander.bodies, bystander.names.filter((name) => name !== 'message')]).toEqual([range(sent), ['ready']]);
  }
});

it('isolates a queue with a message that cannot be decoded, so that later leases on other queues survive', async () => {
  const gateway = await world.start({ AMQP_URL: `${world.url}?maxFrameSize=16384` });
  const [poisoned, sound] = [await world.queue(), await world.queue()];
  await world.amqp.publish({ routingKey: poisoned, headers: { long: 'x'.repeat(20_000) } }, 'poison');
  await world.amqp.send(sound, 1);
  const pull = async () => verdict(await gateway.post(`/v1/queues/${poisoned}/pull`));
  await until(async () => (await pull()) === '503 unreadable-message');
  await gateway.ready();
  const leased = await gateway.pull(sound);
  expect(await pull()).toBe('503 unreadable-message');
  expect(statuses(await gateway.settle('ack', sound, leased))).toEqual([200]);
  expect(await world.amqp.bodies(poisoned)).toEqual(['poison']);
});
