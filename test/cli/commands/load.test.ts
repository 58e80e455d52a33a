import { gzipSync } from 'node:zlib';
import fc from 'fast-check';
import { expect, it } from 'vitest';
import { readLines } from '../../../dist/cli/commands/read-lines.js';
import { commandLine } from '../../support/command-line.js';
import { startFront } from '../../support/front.js';
import { scratchFile } from '../../support/scratch.js';
import { range, until } from '../../support/until.js';
import { useWorld } from '../../support/world.js';

const world = useWorld({ env: { MAX_BODY_BYTES: 200_000 } });
const start = commandLine(world);
const hopgate = (words, options) => start(words, options).ended;
const linesOf = (numbers) => numbers.map((body) => `${JSON.stringify({ body })}\n`).join('');

async function contents(queue) {
  const { text } = await world.gateway.post(`/v1/queues/${queue}/pull`, {
    max: 100,
    encoding: 'base64',
    autoAck: true,
  });
  return text.replaceAll(queue, 'QUEUE').replaceAll('"redelivered":true', '"redelivered":false');
}

it('restores a dump byte for byte, with its properties and headers', async () => {
  const [from, to] = [await world.queue(), await world.queue()];
  const fields =
    '"headers":{"big":9007199254740993,"__proto__":{"a":[null]}},"priority":2,"ttlMs":600000,"type":"t","persistent":false';
  await world.gateway.publish(from, `{${fields},"body":{ "a" :\r\n1.0, "a": "\\u00e9" }}`);
  for (const body of [
    Buffer.from(range(256)),
    Buffer.alloc(0),
    Buffer.alloc(180_000, 200),
    Buffer.from('\ufeff\u2028\r'),
  ])
    await world.gateway.post(`/v1/queues/${from}/publish/raw?header.a=b`, body, { 'content-type': 'application/json' });
  const { stdout: input } = await hopgate(['dump', from]);
  expect((await hopgate(['load', to], { input })).lines()).toEqual([{ loaded: 5 }]);
  expect(await contents(to)).toBe(await contents(from));
});

it.each(['peek', 'pull'])(
  "loads what %s prints, without the broker's headers and a private reply queue",
  async (command) => {
    const [dead, to] = [await world.queue(), await world.queue()];
    const expiring = await world.queue({
      'x-message-ttl': 0,
      'x-dead-letter-exchange': '',
      'x-dead-letter-routing-key': dead,
    });
    const envelope = {
      routingKey: expiring,
      replyTo: 'hopgate.reply.gone',
      headers: { region: 'eu' },
      contentType: 'application/json',
    };
    await world.amqp.publish(
      envelope,
      Buffer.from('[9007199254740993]'),
      Buffer.from('"a string"'),
      Buffer.from('not JSON'),
    );
    await until(async () => (await world.amqp.depth(dead)) === 3);
    const { stdout: input } = await hopgate([command, dead]);
    expect([input.includes('x-death'), (await hopgate(['load', to], { input })).code]).toEqual([true, 0]);
    const loaded = await world.gateway.pull(to, { max: 10, encoding: 'base64', autoAck: true });
    expect(loaded.map(({ body, headers, replyTo }) => [atob(body), headers, replyTo])).toEqual(
      ['[9007199254740993]', '"a string"', 'not JSON'].map((body) => [body, { region: 'eu' }, undefined]),
    );
  },
);

it.each(
  [
    ['{"body": ', 'not a complete JSON object'],
    ['[{"body": 1}]', 'not a complete JSON object'],
    ['{"id": 7}', 'no "body"'],
    ['{"type":"urn:hopgate:problem:shutting-down"}', 'dump is incomplete'],
    ['{"body": 1, "priority": 999}', 'priority must be'],
    ['{"body": 1, "delay": 5}', 'delay is unknown'],
    [`{"body": [${'1,'.repeat(150_000)}1]}`, 'too-large'],
    [gzipSync('x').subarray(0, 3), 'not UTF-8'],
  ].map(([line, reason], index) => [index, reason, line]),
)('stops at bad line %i (%s), and says how many were loaded', async (_, reason, line) => {
  const queue = await world.queue();
  const input = Buffer.concat(
    [`${linesOf(range(300))}\n`, line, `\n${linesOf([300, 301])}`].map((part) => Buffer.from(part)),
  );
  const { code, stderr } = await hopgate(['load', queue], { input });
  expect([code, stderr]).toEqual([
    1,
    expect.stringMatching(`^hopgate: Stopped at line 302, with 300 loaded.*${reason}`),
  ]);
  expect(await world.amqp.depth(queue)).toBe(300);
  await hopgate(['load', queue, '--from', 303], { input });
  expect(await world.amqp.bodies(queue)).toEqual(range(302));
});

it('reads the same lines in any encoding, with any line ends, however the input is split', async () => {
  const texts = ['{"body":"é😀\u2028"}', '', '{"body":2}'];
  const utf16 = (text) => Buffer.from(text, 'utf16le');
  const encoders = [(text) => Buffer.from(text), utf16, (text) => utf16(text).swap16()];
  const inputs = fc.tuple(
    fc.constantFrom(...encoders),
    fc.constantFrom('', '\ufeff'),
    fc.constantFrom('\n', '\r\n', '\r'),
    fc.boolean(),
    fc.integer({ min: 1, max: 9 }),
  );
  const property = fc.asyncProperty(inputs, async ([encode, mark, end, endsLast, size]) => {
    const bytes = encode(mark + texts.join(end) + (endsLast ? end : ''));
    const chunks = range(Math.ceil(bytes.length / size)).map((n) => bytes.subarray(n * size, (n + 1) * size));
    const lines = [];
    for await (const some of readLines(chunks)) lines.push(...some.map(({ number, bytes }) => [number, String(bytes)]));
    expect(lines).toEqual([
      [1, texts[0]],
      [3, texts[2]],
    ]);
  });
  await fc.assert(property, { seed: 1, numRuns: 300 });
});

it('loads lines as they arrive, and says where to go on after Ctrl-C', async () => {
  const queue = await world.queue();
  const run = start(['load', queue], { input: null });
  run.child.stdin.write(`${linesOf([1, 2])}{"bo`);
  await until(async () => (await world.amqp.depth(queue)) === 2);
  run.pressCtrlC();
  expect(await run.ended).toMatchObject({ code: 1, stderr: expect.stringMatching(/with 2 loaded.*--from 3/) });
});

it('empties its pipe after Ctrl-C', async () => {
  const [front, queue] = [await startFront(world, world.gateway), await world.queue()];
  const run = start(['load', queue, '--url', front.url], { input: null });
  front.intercept = ({ route }) => {
    if (route !== 'publish') return;
    run.child.stdin.end(linesOf([2, 3]));
    run.pressCtrlC();
  };
  run.child.stdin.write(linesOf([1]));
  expect([(await run.ended).code, await world.amqp.bodies(queue)]).toEqual([1, [1, 2, 3]]);
});

it('fails a dump that is cut off, and ends quietly if its own reader has gone', async () => {
  const [gateway, queue] = [await world.start(), await world.queue()];
  await world.amqp.send(queue, ...range(500).map(() => 'x'.repeat(100_000)));
  const unread = start(['dump', queue], { reads: false });
  unread.child.stdout.destroy();
  expect(await unread.ended).toMatchObject({ code: 0, stderr: '' });
  await expect.poll(() => world.amqp.depth(queue)).toBe(500);

  const run = start(['dump', queue, '--url', gateway.url], { reads: false });
  await until(async () => (await world.amqp.depth(queue)) < 500);
  await gateway.kill();
  run.read();
  expect(await run.ended).toMatchObject({ code: 1, stderr: expect.stringContaining('The dump is incomplete') });
  await expect.poll(() => world.amqp.depth(queue)).toBe(500);
});

it('shows progress on a terminal', async () => {
  const [queue, file] = [await world.queue(), scratchFile('jobs.ndjson', linesOf(range(1500)))];
  expect((await hopgate(['load', queue], { terminal: true, shell: `< ${file}` })).stdout).toMatch(
    /Loaded 0.*Loaded 1,500/s,
  );
  expect((await hopgate(['dump', queue], { terminal: true, shell: `> ${file}` })).stdout).toMatch(
    /Dumped 1,500 of 1,500\s+$/,
  );
});
