import { residentBytes } from '../../test/support/memory.js';
import { range } from '../../test/support/until.js';
import { figure, now, table } from '../figures.js';
import { bodyOf } from '../stage.js';

const DEAD = 100_000;

/** Redrives ten messages by id. They are spread evenly over a long dead queue. */
export async function selection(stage) {
  const row = table('Ten ids among 100,000 dead messages of 1 kB', 'queue', 'seconds', 'memory before, MB', 'peak, MB');
  const content = Buffer.from(JSON.stringify(bodyOf(1000)));
  for (const type of ['classic', 'quorum']) {
    const gateway = await stage.startGateway();
    const dead = `${type}.dead`;
    for (const queue of [type, dead]) await stage.channel.assertQueue(queue, { arguments: { 'x-queue-type': type } });
    for (const n of range(DEAD)) {
      stage.channel.sendToQueue(dead, content, { persistent: true, messageId: `m${n}` });
      if (n % 1000 === 999) await stage.channel.waitForConfirms();
    }
    const [before, started] = [residentBytes(gateway.pid), now()];
    let peak = before;
    const watching = setInterval(() => (peak = Math.max(peak, residentBytes(gateway.pid))), 50);
    const messageIds = range(10).map((n) => `m${10_000 * n + 9999}`);
    const { body } = await gateway.fast(`/v1/queues/${type}/redrive`, { messageIds });
    const seconds = (now() - started) / 1000;
    clearInterval(watching);
    if (body.moved !== 10) throw new Error(`The redrive gave ${JSON.stringify(body)}`);
    await stage.checkDepth([type, dead], DEAD);
    row(type, ...[seconds, before / 1e6, peak / 1e6].map(figure));
  }
}
