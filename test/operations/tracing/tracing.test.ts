import { once } from 'node:events';
import { createServer as createHttp2Server } from 'node:http2';
import { buffer, json } from 'node:stream/consumers';
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, it } from 'vitest';
import { stringify } from 'yaml';
import { runToEnd } from '../../support/gateway.js';
import { scratchFile, scratchFolder } from '../../support/scratch.js';
import { serve } from '../../support/serve.js';
import { until } from '../../support/until.js';
import { useWorld } from '../../support/world.js';

const world = useWorld({ env: false });
const [PRODUCER, CONSUMER, CLIENT, ERROR] = [4, 5, 3, 2];
const CALLER = 'b7ad6b7169203331';
const traceOf = (digit) => digit.repeat(32);
const calling = (digit, flags = '01') => ({ traceparent: `00-${traceOf(digit)}-${CALLER}-${flags}` });
const plain = (attributes) => Object.fromEntries(attributes.map(({ key, value }) => [key, Object.values(value)[0]]));

/** Starts a server that receives OTLP as JSON. The returned `env` makes a gateway export to it. */
async function startCollector() {
  const spans = [];
  const url = await serve(world, async (request, response) => {
    for (const { resource, scopeSpans } of (await json(request)).resourceSpans)
      for (const span of scopeSpans[0].spans)
        spans.push({ ...span, attributes: plain(span.attributes), resource: plain(resource.attributes) });
    response.end('{}');
  });
  /** Returns the chain of spans from the caller down to `span`. */
  const pathTo = (span) => (span ? [...pathTo(spans.find(({ spanId }) => spanId === span.parentSpanId)), span] : []);
  const env = {
    OTEL_EXPORTER_OTLP_ENDPOINT: url,
    OTEL_EXPORTER_OTLP_PROTOCOL: 'http/json',
    OTEL_BSP_SCHEDULE_DELAY: 50,
  };
  return { spans, env, pathTo, named: (name) => spans.find((span) => span.name === name) };
}

it('keeps one trace from the caller through a delay and a retry to the worker, across replicas', async () => {
  const { spans, env, pathTo, named } = await startCollector();
  const replicas = await Promise.all([world.start(env), world.start({ ...env, OTEL_SERVICE_NAME: 'edge' })]);
  const { exchange, queue } = await world.route();
  await replicas[1].post(
    `/v1/exchanges/${exchange}/publish`,
    { routingKey: 'k', messageId: 'm', body: 1, delayMs: 100 },
    calling('1'),
  );
  await replicas[1].settle('retry', queue, await replicas[0].pull(queue), { delayMs: 100 });
  const [second] = await replicas[0].pull(queue);
  await replicas[1].settle('ack', queue, second);
  await until(() => spans.length === 7);

  const path = pathTo(named(`ack ${queue}`));
  expect(path.map(({ name, kind }) => [name, kind])).toEqual([
    [`send ${exchange}`, PRODUCER],
    [`send ${exchange}`, PRODUCER],
    [`receive ${queue}`, CLIENT],
    [`retry ${queue}`, CLIENT],
    [`send ${queue}`, PRODUCER],
    [`receive ${queue}`, CLIENT],
    [`ack ${queue}`, CLIENT],
  ]);
  expect([path[0].parentSpanId, second.headers.traceparent]).toEqual([
    CALLER,
    `00-${traceOf('1')}-${path[5].spanId}-01`,
  ]);
  expect([path[0].resource['service.name'], path[6].resource['service.name']]).toEqual(['edge', 'hopgate']);
  expect(path[0].attributes).toMatchObject({
    'messaging.system': 'rabbitmq',
    'messaging.operation.type': 'send',
    'messaging.destination.name': `${exchange}:k`,
    'messaging.rabbitmq.destination.routing_key': 'k',
    'messaging.message.id': 'm',
    'hopgate.delay_ms': 100,
  });
  expect(path[6].attributes).toMatchObject({
    'messaging.operation.type': 'settle',
    'messaging.destination.name': `${exchange}:k:${queue}`,
    'hopgate.attempt': 2,
  });
});

it("propagates a trace to a webhook's target and to a reply, marks failures, and respects sampling", async () => {
  const { spans, env, pathTo, named } = await startCollector();
  const [hooked, asked, calls] = [await world.queue(), await world.queue(), []];
  const url = await serve(world, (request, response) =>
    response.writeHead(calls.push(request.headers) === 1 ? 400 : 204).end(),
  );
  const webhooks = [{ name: 'out', queue: hooked, url, secret: btoa('sixteen bytes or more'), retryDelaysMs: [0] }];
  const gateway = await world.start({ ...env, CONFIG_FILE: scratchFile('config.yaml', stringify({ webhooks })) });
  await gateway.publish('unsampled', { body: 1 }, calling('4', '00'));
  await gateway.publish('missing', { body: 1 });
  await gateway.publish(hooked, { body: 1 }, calling('2'));
  const reply = gateway.post(`/v1/queues/${asked}/request`, { body: 1 }, calling('3'));
  const [{ receipt }] = await (await gateway.subscribe(`/v1/queues/${asked}/events`)).received(1);
  await gateway.post(`/v1/queues/${asked}/reply`, { receipt, message: { body: 2 } });
  expect((await reply).body.headers.traceparent).toContain(traceOf('3'));
  await until(() => pathTo(named(`ack ${hooked}`)).length >= 7 && named('send (reply)'));

  const path = pathTo(named(`ack ${hooked}`));
  expect(path.map(({ name }) => name.split(' ')[0])).toEqual([
    'send',
    'receive',
    'process',
    'retry',
    'receive',
    'process',
    'ack',
  ]);
  expect(calls.map(({ traceparent }) => traceparent)).toEqual(
    [2, 5].map((at) => `00-${traceOf('2')}-${path[at].spanId}-01`),
  );
  expect([path[2], named('send missing')]).toMatchObject([
    { kind: CONSUMER, status: { code: ERROR }, attributes: { 'error.type': '400', 'hopgate.webhook': 'out' } },
    { status: { code: ERROR }, attributes: { 'error.type': 'queue-not-found' } },
  ]);
  expect(spans.filter(({ traceId }) => traceId === traceOf('4'))).toEqual([]);
});

it.each([
  ['nack', 'nack', {}],
  ['reject', 'reject', {}],
  ['dead-letter', 'retry', { maxAttempts: 1 }],
])('ends a delivery with a %s span', async (name, action, options) => {
  const { env, pathTo, named } = await startCollector();
  const [gateway, queue] = [await world.start(env), await world.queue()];
  await gateway.publish(queue, { body: 1 }, calling('6'));
  await gateway.settle(action, queue, await gateway.pull(queue), options);
  const span = await until(() => named(`${name} ${queue}`));
  expect(pathTo(span).map((each) => each.name)).toEqual(['send', 'receive', name].map((step) => `${step} ${queue}`));
  expect(span).toMatchObject({ traceId: traceOf('6'), attributes: { 'messaging.operation.type': 'settle' } });
});

it.each(['http/protobuf', 'grpc'])(
  'exports the remaining spans over %s at shutdown, with settings from .env',
  async (protocol) => {
    const exports = [];
    const take = async (request) => exports.push([request.url, request.headers.authorization, await buffer(request)]);
    let url = await serve(world, (request, response) => take(request).then(() => response.end()));
    if (protocol === 'grpc') {
      const server = createHttp2Server(async (request, response) => {
        await take(request);
        response.setHeader('content-type', 'application/grpc');
        response.addTrailers({ 'grpc-status': 0 });
        response.end(Buffer.alloc(5));
      });
      await once(server.listen(0, '127.0.0.1'), 'listening');
      world.later(() => server.close());
      url = `http://127.0.0.1:${server.address().port}`;
    }
    const cwd = scratchFolder();
    const lines = [
      `ENDPOINT=${url}`,
      'HEADERS=authorization=hunter2',
      ...(protocol === 'grpc' ? ['PROTOCOL=grpc'] : []),
    ];
    writeFileSync(join(cwd, '.env'), lines.map((line) => `OTEL_EXPORTER_OTLP_${line}\n`).join(''));
    const gateway = await world.start({ OTEL_BSP_SCHEDULE_DELAY: 600_000 }, { cwd });
    await gateway.publish(await world.queue(), { body: 1 }, calling('5'));
    expect([exports.length, await gateway.stop()]).toEqual([0, 0]);
    const [[path, authorization, bytes]] = exports;
    expect([path, authorization, bytes.includes(traceOf('5'), 'hex')]).toEqual([
      protocol === 'grpc' ? '/opentelemetry.proto.collector.trace.v1.TraceService/Export' : '/v1/traces',
      'hunter2',
      true,
    ]);
  },
);

it('keeps working while the collector refuses spans, and logs that without the secret', async () => {
  const url = await serve(world, (_, response) => response.writeHead(401).end('hunter2 is wrong'));
  const gateway = await world.start({
    OTEL_EXPORTER_OTLP_TRACES_ENDPOINT: `${url}/hunter2`,
    OTEL_BSP_SCHEDULE_DELAY: 50,
  });
  const queue = await world.queue();
  await gateway.publish(queue, { body: 1 });
  await expect.poll(() => gateway.logs.find(({ msg }) => msg.startsWith('Spans were dropped'))?.cause).toBe('401');
  expect([(await gateway.publish(queue, { body: 2 })).status, gateway.run.output.includes('hunter2')]).toEqual([
    200,
    false,
  ]);
  expect(await runToEnd({ OTEL_EXPORTER_OTLP_ENDPOINT: 'collector:4318' })).toEqual({
    code: 1,
    output: expect.stringContaining('OTEL_EXPORTER_OTLP_ENDPOINT must be a URL'),
  });
});

it('loads no OpenTelemetry SDK and adds no header while tracing is off', async () => {
  const report =
    "process.on('exit', () => console.log('loaded', Object.keys(require.cache).some((path) => path.includes('opentelemetry/core'))))";
  const watched = { NODE_OPTIONS: `--require ${scratchFile('report.cjs', report)}` };
  const { env } = await startCollector();
  const seen = [{}, { ...env, OTEL_SDK_DISABLED: 'true' }, { ...env, OTEL_TRACES_EXPORTER: 'none' }, env].map(
    async (variables) => {
      const [gateway, queue] = [await world.start({ ...watched, ...variables }), await world.queue()];
      await gateway.publish(queue, { body: 1 });
      await gateway.stop();
      return [
        /loaded (\w+)/.exec(gateway.run.output)[1],
        Object.keys((await world.amqp.drain(queue))[0].headers ?? {}),
      ];
    },
  );
  expect(await Promise.all(seen)).toEqual([...Array(3).fill(['false', []]), ['true', ['traceparent']]]);
});
