import { expect, it } from 'vitest';
import { range } from '../../support/until.js';
import { useWorld, verdict } from '../../support/world.js';

const world = useWorld();
const request = (queue, message, headers) => world.gateway.post(`/v1/queues/${queue}/request`, message, headers);

it('returns to each caller its own reply from an AMQP server, even if they share a correlation id', async () => {
  const { exchange, queue } = await world.route();
  const requests = await world.amqp.collect(queue, ({ replyTo, correlationId, body }, channel) =>
    channel.basicPublish({ routingKey: replyTo, correlationId }, { double: body * 2 }),
  );
  const replies = await Promise.all(
    range(50).map((body) => world.gateway.post(`/v1/exchanges/${exchange}/request`, { body, correlationId: 'shared' })),
  );
  expect(replies.map(({ body }) => body)).toMatchObject(
    range(50).map((n) => ({ body: { double: n * 2 }, correlationId: 'shared' })),
  );
  expect(requests[0].expiration).toBe('10000');
});

it('lets an HTTP worker reply to a request through any replica', async () => {
  const other = await world.start();
  const queue = await world.queue();
  const asking = request(queue, { body: 'question' });
  const [{ receipt }] = await world.gateway.pull(queue);
  const reply = () =>
    other.post(
      `/v1/queues/${queue}/reply`,
      `{"receipt":"${receipt}","message":{"headers":{"a":1},"body":9007199254740993}}`,
    );
  expect((await reply()).body).toMatchObject({ routed: true });
  expect((await asking).text).toContain('"headers":{"a":1},"encoding":"json","body":9007199254740993');
  expect((await reply()).body.code).toBe('lease-lost');
  expect(await world.gateway.metric(`hopgate_settled_total{queue="${queue}",action="ack"}`)).toBe(1);
});

it("lets an HTTP worker answer an AMQP client's direct reply-to", async () => {
  const queue = await world.queue();
  const client = world.amqp.connection.createRPCClient({ timeout: 30_000 });
  const asking = client.send(queue, 'question');
  const [{ receipt }] = await world.gateway.pull(queue);
  expect(
    (await world.gateway.post(`/v1/queues/${queue}/reply`, { receipt, message: { body: { answer: 42 } } })).body.routed,
  ).toBe(true);
  expect((await asking).body).toEqual({ answer: 42 });
  await client.close();
});

it('removes a timed-out request from its queue, and discards the reply to a caller that has disconnected', async () => {
  const { amqp, gateway } = world;
  const queue = await world.queue();
  expect(verdict(await request(queue, { body: 1, timeoutMs: 100 }))).toBe('504 reply-timeout maybe');
  await expect.poll(() => amqp.depth(queue)).toBe(0);

  const leaving = new AbortController();
  const asking = gateway
    .fast(`/v1/queues/${queue}/request`, { body: 1, timeoutMs: 60_000 }, leaving.signal)
    .catch(() => 'left');
  const [{ receipt, replyTo }] = await gateway.pull(queue);
  leaving.abort();
  await asking;
  await expect.poll(() => gateway.metric('hopgate_waiting_requests')).toBe(0);
  await gateway.post(`/v1/queues/${queue}/reply`, { receipt, message: { body: 'late' } });
  await expect.poll(() => gateway.metric('hopgate_requests_total{outcome="late"}')).toBe(1);
  expect((await world.broker.api('GET', `queues/${world.vhost}/${replyTo}`)).messages ?? 0).toBe(0);
});

it('fails at once if the request is unroutable or sets an unsupported field', async () => {
  const waitLong = { body: 1, timeoutMs: 60_000 };
  expect(verdict(await world.gateway.post(`/v1/exchanges/${await world.exchange()}/request`, waitLong))).toBe(
    '422 unroutable no',
  );
  expect(verdict(await request('none', waitLong))).toBe('404 queue-not-found no');
  for (const field of [{ delayMs: 1 }, { replyTo: 'a' }, { mandatory: false }]) {
    expect((await request('none', { body: 1, ...field })).body.errors).toMatchObject([
      { field: Object.keys(field)[0] },
    ]);
  }
});

it('refuses a reply to a message with no replyTo, and keeps the lease', async () => {
  const queue = await world.queue();
  await world.amqp.send(queue, 1);
  const [pulled] = await world.gateway.pull(queue);
  expect(
    verdict(await world.gateway.post(`/v1/queues/${queue}/reply`, { receipt: pulled.receipt, message: { body: 1 } })),
  ).toBe('400 invalid-request no');
  expect(await world.gateway.settle('ack', queue, pulled)).toMatchObject([{ status: 200 }]);
});
