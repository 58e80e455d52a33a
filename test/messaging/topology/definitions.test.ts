import { expect, it } from 'vitest';
import { Amqp } from '../../support/amqp.js';
import { runToEnd } from '../../support/gateway.js';
import { scratchFile } from '../../support/scratch.js';
import { QUORUM, useWorld } from '../../support/world.js';

const world = useWorld({ env: false });
const file = (content) => ({
  DEFINITIONS_FILE: scratchFile('definitions.json', Buffer.isBuffer(content) ? content : JSON.stringify(content)),
});

it("applies the broker's own export at start and after a reconnect, and logs what it skips", async () => {
  const { amqp, broker } = world;
  const other = await broker.addVhost();
  const elsewhere = new Amqp(broker.url(other));
  world.later(() => (elsewhere.close(), broker.api('DELETE', `vhosts/${other}`)));
  await elsewhere.queue('foreign');
  await amqp.bind(await amqp.queue('jobs', QUORUM), await amqp.exchange('orders'), 'order.*');
  await amqp.queue('changed');
  const exported = await broker.api('GET', 'definitions');
  const remove = () => Promise.all([amqp.deleteQueue('jobs'), amqp.deleteExchange('orders')]);
  await remove();
  await amqp.deleteQueue('changed');
  await amqp.queue('changed', { 'x-max-length': 1 });

  const gateway = await world.startBehindProxy(file(Buffer.from(`\ufeff${JSON.stringify(exported)}`, 'utf16le')));
  const publish = async () =>
    (await gateway.post('/v1/exchanges/orders/publish', { routingKey: 'order.new', body: 1 })).status;
  expect(await publish()).toBe(200);
  expect(await world.listed('queues')).not.toContain('foreign');
  expect(gateway.logs.find(({ skipped }) => skipped).skipped).toMatchObject({
    users: expect.any(Number),
    'queues of other vhosts': expect.any(Number),
  });
  expect(gateway.logs).toContainEqual(
    expect.objectContaining({ entry: 'queue changed', cause: expect.stringContaining('x-max-length') }),
  );

  await remove();
  gateway.proxy.cut();
  await expect.poll(() => gateway.metric('hopgate_broker_reconnects_total')).toBe(1);
  await gateway.ready();
  expect(await publish()).toBe(200);
  expect(await broker.api('GET', `queues/${world.vhost}/jobs`)).toMatchObject({ type: 'quorum' });
});

it.each([
  [Buffer.from('{"queues":[\n{,}]}'), 'line 2, column 2'],
  [{ Queues: [] }, 'did you mean queues?'],
  [{ queues: [{ name: 'a' }, { name: 'b', durable: 'yes' }] }, 'queues[1]: durable must be true or false'],
  [
    { bindings: [{ source: 'a', destination: 'b', destination_type: 'queue', routingKey: 'k' }] },
    'did you mean routing_key?',
  ],
])('refuses to start with an invalid file, and names the cause', async (content, cause) => {
  expect(await runToEnd(file(content))).toEqual({
    code: 1,
    output: expect.stringMatching(/^hopgate: DEFINITIONS_FILE/),
  });
  expect((await runToEnd(file(content))).output).toContain(cause);
});
