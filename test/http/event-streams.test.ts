import { once } from 'node:events';
import { connect } from 'node:net';
import { expect, it } from 'vitest';
import { launch } from '../support/gateway.js';
import { until } from '../support/until.js';
import { STREAM, useWorld } from '../support/world.js';

const world = useWorld();
const BREAKS = 'a\u2028b\u2029c\u0085d\ve\x1cf';

const READER = `
import json, requests, sys
for line in requests.get(sys.argv[1], stream=True).iter_lines(decode_unicode=True):
    if line.startswith('data: '): print(json.dumps(json.loads(line[6:])), flush=True)`;

it.each(['queues', 'exchanges', 'streams'])(
  "delivers events from %s to Python's requests library immediately, each on one line",
  async (kind) => {
    const exchange = await world.exchange('fanout');
    const queue = await world.queue(kind === 'streams' ? STREAM : {});
    await world.amqp.bind(queue, exchange);
    const url = `${world.gateway.url}/v1/${kind}/${kind === 'exchanges' ? exchange : queue}/events`;
    const reader = launch({}, { command: ['/usr/bin/python3', '-c', READER, url] });
    world.later(() => reader.child.kill());
    await until(() => reader.output === '{}\n');
    const long = BREAKS + 'x'.repeat(300_000) + BREAKS;
    const bodies = [{ text: long }, long, { text: BREAKS }, BREAKS];
    await world.amqp.publish({ exchange, routingKey: BREAKS, headers: { [BREAKS]: BREAKS } }, ...bodies);
    await until(() => reader.output.split('\n').length > 5 || reader.code !== undefined);
    expect(
      reader.output
        .trim()
        .split('\n')
        .slice(1)
        .map((line) => JSON.parse(line)),
    ).toMatchObject(bodies.map((body) => ({ body, routingKey: BREAKS, headers: { [BREAKS]: BREAKS } })));
  },
);

it.each([
  ['1.0', /connection: close\r\n(.+\r\n)*\r\nretry: \d+\n\nevent: ready\n.*event: closed\ndata: .*\}\n\n$/s],
  ['1.1', /chunked\r\n\r\n\w+\r\nretry: \d+\n\n\r\n17\r\nevent: ready\n.*event: closed\ndata: .*\}\n\n\r\n0\r\n\r\n$/s],
])('frames an event stream correctly for HTTP/%s, including its end', async (version, framing) => {
  const exchange = await world.exchange('fanout');
  const socket = connect(world.gateway.port, '127.0.0.1').setEncoding('utf8');
  let received = '';
  socket.on('data', (text) => (received += text));
  socket.write(`GET /v1/exchanges/${exchange}/events HTTP/${version}\r\nHost: localhost\r\n\r\n`);
  await until(() => received.includes('ready'));
  await Promise.all([once(socket, 'close'), world.gateway.delete(`/v1/exchanges/${exchange}`)]);
  expect(received).toMatch(framing);
});

it('counts a stream or a poll once in the request metrics when the client disconnects', async () => {
  const [gateway, queue] = [await world.start(), await world.queue()];
  (await gateway.subscribe(`/v1/queues/${queue}/events`)).close();
  const leaving = new AbortController();
  const poll = gateway.fast(`/v1/queues/${queue}/pull`, { waitMs: 30_000 }, leaving.signal).catch(() => {});
  await expect.poll(() => gateway.metric('hopgate_waiting_polls')).toBe(1);
  leaving.abort();
  await poll;
  await expect.poll(() => gateway.metric('hopgate_waiting_polls')).toBe(0);
  await expect
    .poll(async () => [...(await gateway.metrics())].filter(([series]) => /seconds_count.*v1/.test(series)))
    .toEqual([
      ['hopgate_http_request_duration_seconds_count{method="GET",route="/v1/queues/{queue}/events",status="200"}', 1],
      ['hopgate_http_request_duration_seconds_count{method="POST",route="/v1/queues/{queue}/pull",status="499"}', 1],
    ]);
});
