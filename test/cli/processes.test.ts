import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { join } from 'node:path';
import { expect, it } from 'vitest';
import { accepts, nodeWithTypeScript } from '../support/programs.js';
import { ROOT } from '../support/scratch.js';
import { inParallel, range } from '../support/until.js';
import { useWorld } from '../support/world.js';

const world = useWorld({ env: false });

it.each([
  ['closed', (pipe) => pipe.destroy()],
  ['full', (pipe) => pipe.pause()],
])('keeps serving, and exits on SIGTERM, while its output pipe is %s', async (_, harm) => {
  const gateway = await world.start({ LOG_LEVEL: 'debug' });
  const { child } = gateway.run;
  const queue = await world.queue();
  gateway.headers['x-request-id'] = 'x'.repeat(128);
  [child.stdout, child.stderr].forEach(harm);
  world.later(() => [child.stdout, child.stderr].forEach((pipe) => pipe.destroy()));
  // Each request logs a line, and together the lines exceed the pipe's buffer.
  await inParallel(range(1500), 16, () => gateway.fast(`/v1/queues/${queue}/publish`, { body: 1 }));
  expect(await world.amqp.depth(queue)).toBe(1500);
  child.kill('SIGTERM');
  expect(await once(child, 'exit')).toEqual([0, null]);
});

it('leaves no server running when the benchmark that started the servers is killed', async () => {
  const script = `
    const { Stage } = await import(${JSON.stringify(join(ROOT, 'bench/stage.ts'))});
    const stage = Object.assign(new Stage(), { broker: { url: () => ${JSON.stringify(world.url)} } });
    console.log((await Promise.all([stage.startGateway(), stage.startBareServer()])).map(({ url }) => new URL(url).port).join());`;
  const benchmark = spawn(process.execPath, [...nodeWithTypeScript.slice(1), '--input-type=module', '-e', script], {
    stdio: ['ignore', 'pipe', 'inherit'],
  });
  world.later(() => benchmark.kill('SIGKILL'));
  const ports = String(await once(benchmark.stdout, 'data'))
    .split(',')
    .map(Number);
  const listening = () => Promise.all(ports.map(accepts));
  expect(await listening()).toEqual([true, true]);
  benchmark.kill('SIGKILL');
  await expect.poll(listening).toEqual([false, false]);
});
