import { existsSync } from 'node:fs';
import { join } from 'node:path';
import { beforeAll, describe, expect, it } from 'vitest';
import { runToEnd } from '../support/gateway.js';
import { ROOT } from '../support/scratch.js';
import { useWorld } from '../support/world.js';
import { everyConfig } from './config.js';
import { missingFrom } from './missing-from.js';
import { RELEASES } from './released.js';

const world = useWorld({ env: false });

describe.each(RELEASES)('the current build keeps the interface of release $commit', ({ folder, command }) => {
  let [now, before] = [];
  // Hopgate 0.1 (commit 9899675) has no core/ folder.
  const inCore = (root, file) =>
    ['dist/core', 'dist'].map((core) => join(root, core, file)).find((path) => existsSync(path));
  const fromBoth = (file) => Promise.all([ROOT, folder].map((root) => import(inCore(root, file))));

  beforeAll(async () => {
    for (const queue of ['hooked', 'ticks']) await world.amqp.queue(queue);
    const settings = { ...everyConfig(1), API_KEY: 'the-admin-key' };
    now = await world.startBehindProxy(settings, { refusing: true });
    before = await world.startBehindProxy(settings, { refusing: true, command });
    // Each status of a route has its own metric series, so both gateways must return both 503 and 200 from /readyz.
    expect([await now.isReady(), await before.isReady()]).toEqual([false, false]);
    for (const { proxy } of [now, before]) proxy.refusing = false;
    await Promise.all([now.ready(), before.ready()]);
  });

  it('routes, fields and their ranges', async () => {
    const [newer, older] = await Promise.all(
      [now, before].map(async ({ url }) => (await fetch(`${url}/openapi.json`)).json()),
    );
    expect(missingFrom(newer, older)).toEqual([]);

    delete newer.paths['/v1/queues/{queue}/nack'];
    delete newer.paths['/v1/queues/{queue}/events'].get.responses[200].content;
    delete newer.components.schemas.Delivery.properties.attempt;
    newer.components.schemas.PullRequest.properties.max.maximum--;
    newer.components.schemas.Message.required.push('type');
    expect(
      missingFrom(newer, older)
        .map((place) => place.split(/[./]/).at(-1))
        .sort(),
    ).toEqual(['attempt', 'events 200', 'max: its range or default', 'nack', 'type: required']);
  });

  it('error codes and their statuses', async () => {
    const [newer, older] = await fromBoth('problem/problem.js');
    expect(newer.PROBLEMS).toMatchObject(older.PROBLEMS);
  });

  it('metrics, their types and their labels', async () => {
    const queue = await world.queue();
    for (const gateway of [now, before]) {
      await gateway.publish(queue, { body: 1, delayMs: 1 }, { 'idempotency-key': 'k' });
      await gateway.settle('ack', queue, await gateway.pull(queue));
    }
    const scrape = async (gateway) => {
      const lines = (await gateway.get('/metrics')).text.split('\n');
      const types = lines.filter((line) => line.startsWith('# TYPE'));
      // The order of a series' labels has no meaning to Prometheus.
      const sortLabels = (name) => name.replace(/(?<=\{).*(?=\}$)/, (labels) => labels.split(',').sort().join());
      const series = lines
        .filter((line) => line.startsWith('hopgate_'))
        .map((line) => sortLabels(line.replace(/ \S+$/, '')));
      return [...types, ...series];
    };
    const older = await scrape(before);
    expect(older.length).toBeGreaterThan(100);
    // The check is repeated, because a scrape omits a queue if the broker is slow to describe it.
    const missing = (newer) => older.filter((line) => !newer.includes(line));
    await expect.poll(() => scrape(now).then(missing)).toEqual([]);
  });

  it('settings and their defaults', async () => {
    const [settings, fields, loaders] = await Promise.all(
      ['config/settings.js', 'input/fields.js', 'config/load-settings.js'].map(fromBoth),
    );
    const [newer, older] = [0, 1].map((n) => [...fields[n].fieldsOf(settings[n].Settings).keys()]);
    expect(newer).toEqual(expect.arrayContaining(older));
    expect({ ...loaders[0].loadSettings({}) }).toMatchObject({ ...loaders[1].loadSettings({}) });
  });

  it('commands and flags', async () => {
    const words = ['--help'];
    const [newer, older] = await Promise.all([runToEnd({}, { words }), runToEnd({}, { words, command })]);
    const usages = ({ output }) => output.match(/--[\w-]+|hopgate key/g);
    expect(usages(newer)).toEqual(expect.arrayContaining(usages(older)));
  });
});
