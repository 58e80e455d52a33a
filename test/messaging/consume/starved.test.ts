import { setTimeout as sleep } from 'node:timers/promises';
import { expect, it } from 'vitest';
import { until } from '../../support/until.js';
import { useWorld } from '../../support/world.js';

const world = useWorld({ env: false });

it('does not blame the queue when the replica itself is paused past the end of a poll', async () => {
  const gateway = await world.start({ AMQP_URL: `${world.url}?heartbeat=60` });
  const queue = await world.queue();
  // More than are served at once, so that some are still in line.
  const polls = Array.from({ length: 12 }, () => gateway.post(`/v1/queues/${queue}/pull`, { waitMs: 3000 }));
  let answered = 0;
  for (const poll of polls) void poll.then(() => answered++);
  await until(async () => (await gateway.metric('hopgate_waiting_polls')) + answered >= polls.length);
  process.kill(gateway.pid, 'SIGSTOP');
  // The pause is the fault. It outlasts the polls and the five seconds that their queue then has to answer.
  await sleep(8500).finally(() => process.kill(gateway.pid, 'SIGCONT'));
  expect((await Promise.all(polls)).map(({ body }) => body)).toEqual(polls.map(() => ({ messages: [] })));
});
