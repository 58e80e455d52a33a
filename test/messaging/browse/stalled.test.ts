import { expect, it } from 'vitest';
import { MIB } from '../../support/memory.js';
import { useWorld } from '../../support/world.js';
import { sendNumbered } from './numbered.js';

const world = useWorld({ ownBroker: {} });

// A classic queue that requeues some hundred thousand messages answers nothing for longer than an inspection waits.
it('ends a streamed peek only when its queue answers again, so that the next request succeeds', async () => {
  const queue = await world.queue();
  // The scan waits for the client, because this message does not fit in the socket's buffers.
  await sendNumbered(world.amqp, queue, [1], { bodyOf: () => Buffer.alloc(15 * MIB, 'x') });
  const options = { method: 'POST', headers: { accept: 'application/x-ndjson' } };
  const response = await fetch(`${world.gateway.url}/v1/queues/${queue}/peek`, options);
  const resume = await world.broker.stall(world.vhost, queue);
  world.later(resume);
  const inspect = () => world.gateway.get(`/v1/queues/${queue}`);
  const afterwards = response.text().then(inspect);
  // The first refusal comes when the scan's own inspection times out. A scan that gave up then would end meanwhile.
  for (let refusals = 0; refusals < 200; refusals++) expect((await inspect()).status).toBe(429);
  await resume();
  expect((await afterwards).body).toMatchObject({ ready: 1 });
});
