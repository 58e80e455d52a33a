import { expect, it } from 'vitest';
import { QUORUM, useWorld } from '../../support/world.js';

const world = useWorld({
  ownBroker: { config: ['management_agent.disable_metrics_collector = true', 'collect_statistics_interval = 1000'] },
  env: ({ broker }) => ({ MANAGEMENT_URL: broker.managementUrl }),
});

it('lists the depth of each queue on a broker without statistics, and says which figures are unknown', async () => {
  for (const [queue, args] of Object.entries({ classic: {}, quorum: QUORUM })) {
    await world.amqp.send(await world.amqp.queue(queue, args), 1, 2, 3);
    await world.gateway.pull(queue, { leaseMs: 120_000 });
  }
  await expect
    .poll(async () => (await world.gateway.get('/v1/queues')).body)
    .toMatchObject({
      items: ['classic', 'quorum'].map((name) => ({ name, ready: 2, unacked: 1 })),
      detail: expect.stringContaining('consumers and ackRate are unknown'),
    });
});
