import { existsSync, readdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, it } from 'vitest';
import { commandLine } from '../../support/command-line.js';
import { scratchFolder } from '../../support/scratch.js';
import { range, until } from '../../support/until.js';
import { useWorld } from '../../support/world.js';

const world = useWorld();
const start = commandLine(world);
const leases = (queue) => world.gateway.metric(`hopgate_leases{queue="${queue}"}`);

it('passes the bytes and the fields of a message to the command, with no shell', async () => {
  const queue = await world.queue();
  const message = '{"messageId":"$(exit 1)\\u0000","headers":{"n":9007199254740993},"encoding":"base64","body":"/wAK"}';
  await world.gateway.publish(queue, message);
  const script = `console.log(JSON.stringify({ ...process.env, input: fs.readFileSync(0, 'base64'), words: process.argv.slice(1) }))`;
  const run = start(['work', queue, '--', process.execPath, '-e', script, '--', '$HOME *', '-v'], {
    env: { HOPGATE_TYPE: 'outer' },
  });
  await until(() => run.stdout.includes('\n'));
  run.child.kill('SIGHUP');
  expect([(await run.ended).code, await world.amqp.depth(queue), await leases(queue)]).toEqual([0, 0, 0]);
  expect(run.lines()[0]).not.toHaveProperty('HOPGATE_TYPE');
  expect(run.lines()[0]).toMatchObject({
    input: '/wAK',
    words: ['$HOME *', '-v'],
    HOPGATE_QUEUE: queue,
    HOPGATE_MESSAGE_ID: '$(exit 1)\ufffd',
    HOPGATE_HEADERS: '{"n":9007199254740993}',
    HOPGATE_ATTEMPT: '1',
  });
});

it('retries a command that fails without reading its input, and then dead-letters the message', async () => {
  const queue = await world.queue();
  await world.amqp.send(queue, 'x'.repeat(1_000_000));
  const run = start(['work', queue, '--max-attempts', 2, '--retry-delay-ms', 0, '--', 'sh', '-c', 'exit 3']);
  await until(() => run.stderr.includes(`moved to ${queue}.dead`));
  const [{ headers }] = await world.amqp.drain(`${queue}.dead`);
  expect(headers).toMatchObject({ 'x-hopgate-attempt': 2, 'x-hopgate-dead-reason': 'sh exited with code 3' });
});

it('runs commands at once, and lets them finish after Ctrl-C', async () => {
  const [queue, folder] = [await world.queue(), scratchFolder()];
  await world.amqp.send(queue, ...range(5));
  const script = 'cd "$0"; touch "started-$(cat)"; until [ -e go ]; do sleep 0.05; done';
  const run = start(['work', queue, '--concurrency', 3, '--', 'sh', '-c', script, folder]);
  world.later(() => writeFileSync(join(folder, 'go'), ''));
  await until(() => readdirSync(folder).length === 3);
  run.pressCtrlC();
  writeFileSync(join(folder, 'go'), '');
  expect(await run.ended).toMatchObject({ code: 0, stderr: '' });
  expect([await world.amqp.bodies(queue), await leases(queue)]).toEqual([[3, 4], 0]);
});

it('stops when its output is closed, instead of failing every message', async () => {
  const queue = await world.queue();
  await world.amqp.send(queue, ...range(20));
  const run = start(['work', queue, '--retry-delay-ms', 0, '--', 'cat'], { reads: false });
  run.child.stdout.destroy();
  expect((await run.ended).code).toBe(0);
  expect(await world.amqp.bodies(queue)).toEqual([...range(20).slice(1), 0]);
});

it('ends a command whose lease is lost', async () => {
  const [gateway, queue, folder] = [await world.start({ MAX_LEASE_MS: 3000 }), await world.queue(), scratchFolder()];
  await world.amqp.send(queue, 1);
  const script = `trap 'touch "$0/ended"; exit' TERM; sleep 100`;
  start([
    'work',
    queue,
    '--url',
    gateway.url,
    '--lease-ms',
    3000,
    '--max-attempts',
    1,
    '--',
    'sh',
    '-c',
    script,
    folder,
  ]);
  await expect.poll(() => existsSync(join(folder, 'ended'))).toBe(true);
});

it.each([
  [['--', 'no-such-program'], 'Cannot run "no-such-program"'],
  [['--', '/tmp'], 'Cannot run'],
  [['--lease-ms', 86_000_000, '--', 'true'], 'MAX_LEASE_MS'],
])('takes no message with %j', async (words, expected) => {
  const queue = await world.queue();
  await world.amqp.send(queue, 1);
  expect(await start(['work', queue, ...words]).ended).toMatchObject({
    code: 1,
    stderr: expect.stringContaining(expected),
  });
  expect(await world.amqp.drain(queue)).toMatchObject([{ redelivered: false }]);
});
