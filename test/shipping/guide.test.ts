import { once } from 'node:events';
import { readFileSync } from 'node:fs';
import { createServer } from 'node:http';
import { join } from 'node:path';
import { expect, it } from 'vitest';
import { launchBrowser } from '../support/browser.js';
import { launch } from '../support/gateway.js';
import { blocks, runLines } from '../support/manual.js';
import { ROOT } from '../support/scratch.js';
import { range, until } from '../support/until.js';
import { useWorld } from '../support/world.js';

const world = useWorld({ env: false });
// Lengthen the job and its lease, so that a renewal still arrives in time on a busy machine. The job remains longer
// than its lease.
const stretched = (code) => code.replace('"seconds": 4', '"seconds": 10').replaceAll('LEASE_MS=3000', 'LEASE_MS=9000');
const [, declare, order, workers, redrive] = blocks('docs/start/first-job.md', 'sh').map(stretched);

it('runs a job through each example worker, with a lease renewal and retries, and shows it on the page', async () => {
  let gateway = { port: 0 };
  const html = readFileSync(join(ROOT, 'examples/reports.html'), 'utf8');
  const site = createServer((_, response) =>
    response.end(html.replaceAll('localhost:3000', `127.0.0.1:${gateway.port}`)),
  );
  await once(site.listen(0, '127.0.0.1'), 'listening');
  world.later(() => site.close().closeAllConnections());
  const origin = `http://127.0.0.1:${site.address().port}`;
  gateway = await world.start({ CORS_ORIGINS: origin });
  await runLines(declare, gateway);

  for (const [n, line] of workers.trim().split('\n').entries()) {
    await runLines(order, gateway);
    const worker = launch({ HOPGATE_URL: gateway.url }, { command: ['env', ...line.split(' ')], cwd: ROOT });
    world.later(() => worker.child.kill());
    await expect
      .poll(() => worker.output.match(/attempt.*/g)?.sort(), { timeout: 60_000 })
      .toEqual(['attempt 1: done', 'attempt 1: retried', 'attempt 2: retried', 'attempt 3: dead']);
    worker.child.kill();
    await expect.poll(() => gateway.metric('hopgate_waiting_polls')).toBe(0);
    expect(await world.amqp.depth('reports.dead')).toBe(n + 1);
  }
  expect(await gateway.metric('hopgate_settled_total{queue="reports",action="expired"}')).toBe(0);
  expect(await runLines(redrive, gateway)).toMatch(/A report needs a title.*\n\{"moved":2\}\n$/s);

  const browser = await launchBrowser();
  world.later(() => browser.close());
  const page = await browser.newPage();
  await page.goto(origin);
  await expect
    .poll(() => page.getByRole('listitem').allTextContents())
    .toEqual(['March, made in JavaScript', 'March, made in Python']);
});

it.each(workers.trim().split('\n'))('finishes its running jobs on SIGTERM, and takes no more: %s', async (line) => {
  const { amqp, start } = await world.ownVhost();
  const gateway = await start();
  for (const queue of ['reports', 'finished']) await amqp.queue(queue);
  await amqp.send('reports', ...range(5).map((n) => ({ title: `Report ${n}`, seconds: 5 })));
  const env = { HOPGATE_URL: gateway.url, CONCURRENCY: 3 };
  const worker = launch(env, { command: ['env', ...line.split(' ')], cwd: ROOT });
  world.later(() => worker.child.kill('SIGKILL'));
  await until(async () => (await gateway.metric('hopgate_leases{queue="reports"}')) === 3);
  worker.child.kill('SIGTERM');
  expect(await worker.exited).toBe(0);
  expect([await amqp.depth('finished'), await amqp.depth('reports')]).toEqual([3, 2]);
  expect(await gateway.metric('hopgate_leases{queue="reports"}')).toBe(0);
});
