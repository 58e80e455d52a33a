import { gunzipSync } from 'node:zlib';
import { expect, it } from 'vitest';
import { scratchFile } from '../../support/scratch.js';
import { useWorld, verdict } from '../../support/world.js';
import { deliver, entryFor } from '../inbound/senders.js';

const MIB = 1024 * 1024;
const config = {
  inbound: ['github', 'shopify'].map((provider) => entryFor(provider, { queue: 'events' })),
  schemas: [{ queue: 'events', schema: { required: ['commits'] } }],
};
const env = { CONFIG_FILE: scratchFile('config.yaml', JSON.stringify(config)), CONFIRM_TIMEOUT_MS: 60_000 };
const world = useWorld({ env });
const pushOf = (bytes) => `{"commits":"${'a'.repeat(bytes - 14)}"}`;

it("publishes GitHub's largest event, compressed if the broker's limit is lower", async () => {
  await world.amqp.queue('events');
  const body = pushOf(25 * MIB);
  // From RabbitMQ 4.0, the default limit is 16 MiB. The gateway knows that limit by the second event.
  const contentEncoding = (await world.broker.since('4.0')) ? 'gzip' : undefined;
  for (const id of ['first', 'second']) {
    const call = { id, body, headers: { 'content-type': 'application/octet-stream' } };
    expect((await deliver(world.gateway, 'github', call)).body).toEqual({ messageId: id, routed: true });
    const [message, ...more] = await world.amqp.drain('events');
    const bytes = contentEncoding ? gunzipSync(message.body) : message.body;
    expect([message.contentEncoding, message.messageId, bytes.equals(Buffer.from(body)), more]).toEqual([
      contentEncoding,
      id,
      true,
      [],
    ]);
  }
});

it('keeps MAX_BODY_BYTES for other senders, and for GitHub if it was lowered', async () => {
  const strict = await world.start({ ...env, MAX_BODY_BYTES: MIB });
  const refusals = [
    await deliver(world.gateway, 'github', { body: pushOf(25 * MIB + 1) }),
    await deliver(world.gateway, 'shopify', { body: pushOf(17 * MIB) }),
    await deliver(strict, 'github', { body: pushOf(2 * MIB) }),
  ];
  expect(refusals.map(verdict)).toEqual(Array(3).fill('413 too-large no'));
});
