import { once } from 'node:events';
import { readFileSync } from 'node:fs';
import { expect, it } from 'vitest';
import { MIB, rawRequest } from '../../support/memory.js';
import { inParallel, range, until } from '../../support/until.js';
import { STREAM, useWorld } from '../../support/world.js';

// Above this limit, the broker raises a memory alarm and logs it.
const ownBroker = { config: ['vm_memory_high_watermark.absolute = 600MB'] };
const world = useWorld({ env: false, ownBroker });
const hadAlarm = () => readFileSync(world.broker.logFile, 'utf8').includes('memory resource limit alarm set');

async function fill(queue, count) {
  for (const n of range(count)) await world.amqp.send(queue, Buffer.alloc(1_000_000, 97 + (n % 26)));
}

/** Reads and discards events. Returns when it has received `bytes` bytes. */
async function skim(gateway, path, bytes) {
  const socket = await rawRequest(world, gateway, `GET ${path} HTTP/1.1\r\n\r\n`);
  socket.resume();
  await until(() => socket.bytesRead >= bytes, 'the events', 150_000);
}

it('lets 25 clients replay a stream of large messages without filling the broker’s memory', async () => {
  const gateway = await world.start();
  const stream = await world.queue(STREAM);
  // The last message is small, so the gateway cannot predict the size of the earlier messages from it.
  await fill(stream, 300);
  await world.amqp.send(stream, 'small');
  const path = `/v1/streams/${stream}/events?from=first`;
  await Promise.all(range(25).map(() => skim(gateway, path, 20_000_000)));
  expect(hadAlarm()).toBe(false);
});

// A page of small messages uses a quarter of what remains of the caller's 4 MiB, and at least 64 KiB. Page sizes depend
// on timing. About 16 clients use up the 4 MiB, so the test adds eight more to be sure.
it.each([
  ['small', 2000, 8000, 24],
  ['large', 20, 1_000_000, 10],
])(
  'completes a replay of %s messages while other clients of the same caller have stopped reading',
  async (_, count, bytes, stopped) => {
    const gateway = await world.start({ MAX_HELD_BYTES: 32 * MIB, CLIENT_TIMEOUT_MS: 600_000 });
    const stream = await world.queue(STREAM);
    const bodies = range(count).map((n) => ({ n, pad: 'x'.repeat(bytes) }));
    while (bodies.length > 0) await world.amqp.send(stream, ...bodies.splice(0, count / 10));
    const path = `/v1/streams/${stream}/events?from=first`;
    await inParallel(range(stopped), 5, async () =>
      once(await rawRequest(world, gateway, `GET ${path} HTTP/1.1\r\n\r\n`), 'readable'),
    );
    await until(async () => (await gateway.metric('hopgate_held_bytes')) > 4 * MIB);
    const reader = await gateway.subscribe(path);
    expect((await reader.received(count)).map(({ body }) => body.n)).toEqual(range(count));
    expect(reader.named('gap')).toEqual([]);
    // Only the stream's tail has a consumer. A client that has stopped reading holds nothing on the broker.
    await expect.poll(async () => (await world.broker.api('GET', `queues/${world.vhost}/${stream}`)).consumers).toBe(1);
  },
);

it('keeps few channels open for stream readers that connect and abort', async () => {
  const gateway = await world.startBehindProxy();
  const stream = await world.queue(STREAM);
  for (const part of range(20)) await world.amqp.send(stream, ...range(100).map((n) => part + n));
  let [open, most] = [0, 0];
  const countIn = (bytes, method) => {
    const frame = Buffer.from([0, 20, 0, method]);
    let count = 0;
    for (let at = bytes.indexOf(frame); at >= 0; at = bytes.indexOf(frame, at + 1)) count++;
    return count;
  };
  gateway.proxy.onSent = (bytes, { name }) => {
    // 10 and 40 are the AMQP method ids of channel.open and channel.close.
    if (name === 'hopgate stream') open += countIn(bytes, 10) - countIn(bytes, 40);
    most = Math.max(most, open);
  };
  await inParallel(range(1500), 100, async (n) => {
    const socket = await rawRequest(world, gateway, `GET /v1/streams/${stream}/events?from=first HTTP/1.1\r\n\r\n`);
    if (n % 2) await once(socket, 'readable');
    socket.destroy();
  });
  await until(() => open === 0);
  expect(most).toBeGreaterThan(0);
  expect(most).toBeLessThanOrEqual(8);
});

it('follows the end of a stream whose messages change in size, with no gap and no repeat', async () => {
  const gateway = await world.start();
  const stream = await world.queue(STREAM);
  const reader = await gateway.subscribe(`/v1/streams/${stream}/events`);
  const sizes = range(60).map((n) => (n % 20 < 15 ? 10 : 100_000 * n));
  await world.amqp.send(stream, ...sizes.map((size, n) => ({ n, pad: 'x'.repeat(size) })));
  expect((await reader.received(60)).map(({ body }) => body.n)).toEqual(range(60));
  expect(reader.named('gap')).toEqual([]);
});

it('waits for the next message when a client starts at a time after the last one', async () => {
  const gateway = await world.start();
  const stream = await world.queue(STREAM);
  await world.amqp.send(stream, 'earlier');
  const nextSecond = (Math.floor(Date.now() / 1000) + 1) * 1000;
  await until(() => Date.now() > nextSecond);
  const startAt = (time) => gateway.subscribe(`/v1/streams/${stream}/events?from=${new Date(time).toISOString()}`);
  const readers = [await startAt(nextSecond), await startAt(nextSecond + 86_400_000)];
  await expect.poll(async () => (await world.broker.api('GET', `queues/${world.vhost}/${stream}`)).consumers).toBe(1);
  await world.amqp.send(stream, 'later');
  for (const reader of readers) expect(await reader.received(1)).toMatchObject([{ body: 'later' }]);
});
