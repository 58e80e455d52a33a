import { setTimeout as sleep } from 'node:timers/promises';
import { expect, it } from 'vitest';
import { until } from '../../support/until.js';
import { useWorld } from '../../support/world.js';

const world = useWorld({ env: false });

it('does not report the queue as stalled when the replica itself is paused past the end of a long poll', async () => {
  const gateway = await world.start({ AMQP_URL: `${world.url}?heartbeat=60` });
  const queue = await world.queue();
  // Start more polls than the gateway serves at once, so that some are still waiting for a consumer.
  const polls = Array.from({ length: 12 }, () => gateway.post(`/v1/queues/${queue}/pull`, { waitMs: 3000 }));
  let answered = 0;
  for (const poll of polls) void poll.then(() => answered++);
  await until(async () => (await gateway.metric('hopgate_waiting_polls')) + answered >= polls.length);
  process.kill(gateway.pid, 'SIGSTOP');
  // This pause is the injected failure. It is longer than waitMs plus the five seconds that the queue has to respond.
  await sleep(8500).finally(() => process.kill(gateway.pid, 'SIGCONT'));
  expect((await Promise.all(polls)).map(({ body }) => body)).toEqual(polls.map(() => ({ messages: [] })));
});
