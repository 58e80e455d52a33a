import { expect, it } from 'vitest';
import { commandLine } from '../../support/command-line.js';
import { range } from '../../support/until.js';
import { useWorld } from '../../support/world.js';

const world = useWorld();
const COUNT = 100_000;
// The lines of the dump alone would fill this heap three times.
const node = ['--max-old-space-size=20'];
const hopgate = (words, input) => commandLine(world)(words, { input, node }).ended;

it('loads, moves and dumps 100,000 messages in order, in a heap that could not hold them', async () => {
  const [from, to] = [await world.queue(), await world.queue()];
  const input = range(COUNT)
    .map((n) => `{"messageId":"${n}","body":"${'x'.repeat(300)}"}\n`)
    .join('');
  expect(await hopgate(['load', from], input)).toMatchObject({ stderr: '', stdout: `{"loaded":${COUNT}}\n` });
  expect(await hopgate(['move', from, to])).toMatchObject({ stderr: '', stdout: `{"moved":${COUNT}}\n` });
  const dump = await hopgate(['dump', to]);
  expect([
    dump.code,
    dump
      .lines()
      .map(({ messageId }) => messageId)
      .join() === range(COUNT).join(),
  ]).toEqual([0, true]);
  await expect.poll(() => Promise.all([from, to].map(world.amqp.depth))).toEqual([0, COUNT]);
});
