import { writeFileSync, mkdirSync } from 'node:fs';
import { join } from 'node:path';
import { expect, it } from 'vitest';
import { launch } from '../support/gateway.js';
import { ROOT, scratchFolder } from '../support/scratch.js';
import { range, until } from '../support/until.js';
import { useWorld } from '../support/world.js';

const world = useWorld({ env: false });

it('gives a lock to at most one of several processes that ask at the same moment', async () => {
  const script = `
    const { lockFolder } = await import('${join(ROOT, 'dist/core/lifecycle/folder-lock.js')}');
    process.on('SIGUSR2', () => lockFolder('lock', () => new Error()).then(() => 'won', () => 'lost').then(console.log));
    console.log('ready');
    setInterval(() => {}, 1000);`;
  const options = { cwd: scratchFolder(), command: [process.execPath, '--input-type=module', '-e', script] };
  const runs = range(4).map(() => launch({}, options));
  for (const { child } of runs) world.later(() => child.kill('SIGKILL'));
  await until(() => runs.every(({ output }) => output.includes('ready')));
  for (const { child } of runs) child.kill('SIGUSR2');
  await until(() => runs.every(({ output }) => /won|lost/.test(output)));
  expect(runs.filter(({ output }) => output.includes('won'))).toHaveLength(1);
});

it('starts only one of two private brokers in a folder, and ignores a reused process id', async () => {
  const cwd = scratchFolder();
  mkdirSync(join(cwd, '.hopgate/broker'), { recursive: true });
  writeFileSync(join(cwd, '.hopgate/broker/broker.pid'), String(process.pid));
  const env = { PORT: 0, RABBITMQ_SBIN: process.env.RABBITMQ_SBIN };
  const runs = range(2).map(() => launch(env, { cwd, words: ['--local-broker'] }));
  for (const { child, exited } of runs) world.later(() => (child.kill('SIGINT'), exited));
  await until(
    () => runs.every(({ code, output }) => code !== undefined || output.includes('Hopgate is ready')),
    'both',
    150_000,
  );
  const outcomes = runs.map(({ code, output }) => [code, /already uses|is ready/.exec(output)?.[0]].join(' ').trim());
  expect(outcomes.sort()).toEqual(['1 already uses', 'is ready']);
});
