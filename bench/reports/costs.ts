import { scratchFile } from '../../test/support/scratch.js';
import { serve } from '../../test/support/serve.js';
import { pullAndAck } from '../consuming.js';
import { against, figure, interleave, medianOf, table } from '../figures.js';
import { fill, publishBatches, publishSingly } from '../publishing.js';

async function rowsOf(stage, title, cases, judge) {
  const row = table(
    title,
    'change',
    'msg/s before',
    'after',
    'CPU, µs/msg before',
    'after',
    'CPU ratio',
    ...(judge ? ['target'] : []),
  );
  for (const [change, before, after] of cases.filter(([change]) => stage.work.test(change))) {
    const results = await interleave(stage.rounds, [before, after]);
    const [rates, cpus] = ['rate', 'cpu'].map((field) => results.map((runs) => medianOf(runs, field)));
    row(
      change,
      ...[...rates, ...cpus, cpus[1] / cpus[0]].map(figure),
      ...(judge ? [judge(change, cpus[1] / cpus[0])] : []),
    );
  }
}

/** Pulls and acks while the replica also holds this many leases on another queue. */
function pullBesideLeases(stage, gateway, leases) {
  return stage.withQueues(1, 'classic', async ([queue]) => {
    await fill(stage, queue, (sent) => sent < leases);
    const held = [];
    for (let taken = 0; taken < leases; taken += held.at(-1).length) {
      held.push(
        (await gateway.fast(`/v1/queues/${queue}/pull`, { max: 1000, leaseMs: 600_000 })).body.messages.map(
          ({ receipt }) => receipt,
        ),
      );
    }
    const result = await pullAndAck(stage, gateway, { count: 30_000 });
    for (const receipts of held) await gateway.fast(`/v1/queues/${queue}/ack`, { receipts });
    return result;
  });
}

export async function scaling(stage) {
  const gateway = await stage.startGateway();
  const pair = (run, before, after) => [before, after].map((options) => () => run(stage, gateway, options));
  const cases = [
    ['body of 256 to 2,560 bytes, in batches', ...pair(publishBatches, {}, { bytes: 2560 })],
    ['body of 256 to 2,560 bytes, pulled', ...pair(pullAndAck, { count: 20_000 }, { count: 20_000, bytes: 2560 })],
    ['batch of 100 to 1,000', ...pair(publishBatches, {}, { each: 1000 })],
    ['10 to 100 queues', ...pair(publishSingly, { queues: 10 }, { queues: 100 })],
    ['9,000 to 90,000 leases', ...pair(pullBesideLeases, 9000, 90_000)],
  ];
  await rowsOf(stage, 'Cost of a message at ten times the size', cases, (_, ratio) => against(10, ratio <= 10));
}

export async function prices(stage) {
  const credentials = { API_KEY: 'a-key-for-the-benchmark', TOKEN_SECRET: '5f1c9e0a7b3d48e6a2c4f8091b7d3e65' };
  const [open, other, closed] = [
    await stage.startGateway(),
    await stage.startGateway(),
    await stage.startGateway(credentials),
  ];
  const { token } = (await closed.fast('/v1/tokens', { scopes: ['write:queue/bench*'], ttlMs: 3_600_000 })).body;
  const withCredential = (credential) => () =>
    publishSingly(stage, closed, { headers: { Authorization: `Bearer ${credential}` } });
  const schema = { type: 'object', required: ['text'], properties: { text: { type: 'string', maxLength: 1000 } } };
  const checking = (target) =>
    stage.startGateway({
      CONFIG_FILE: scratchFile('config.yaml', JSON.stringify({ schemas: [{ ...target, schema }] })),
    });
  const collector = await serve({ later: (stop) => stage.stops.push(stop) }, (request, response) =>
    request.resume().on('end', () => response.end()),
  );
  const variants = [];
  for (const [what, start] of [
    ['a schema elsewhere', () => checking({ queue: 'another' })],
    ['a schema', () => checking({ exchange: 'amq.default' })],
    ['every one traced', () => stage.startGateway({ OTEL_EXPORTER_OTLP_ENDPOINT: collector })],
  ]) {
    // Each variant gets a new baseline gateway, because a process that has run for longer is faster.
    const pair = [await stage.startGateway(), await start()];
    variants.push([`single publish, with ${what}`, ...pair.map((gateway) => () => publishSingly(stage, gateway))]);
  }
  await rowsOf(stage, 'The price of credentials, schemas, traces and forwarding', [
    ['single publish, with an API key', () => publishSingly(stage, open), withCredential(credentials.API_KEY)],
    ['single publish, with a JWT', () => publishSingly(stage, open), withCredential(token)],
    ...variants,
    [
      'pull 100, acked on another replica',
      () => pullAndAck(stage, open),
      () => pullAndAck(stage, open, { ackOn: other }),
    ],
  ]);
}
