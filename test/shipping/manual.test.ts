import { execFileSync } from 'node:child_process';
import { copyFileSync, existsSync, readFileSync, symlinkSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { expect, it } from 'vitest';
import { parse, stringify } from 'yaml';
import { Gateway } from '../support/gateway.js';
import { blocks, PAGES, read, runLines } from '../support/manual.js';
import { ROOT, scratchFile, scratchFolder } from '../support/scratch.js';
import { useWorld } from '../support/world.js';

const world = useWorld({ env: false });

const curlOf = (page) =>
  blocks(page, 'sh')
    .filter((code) => code.includes('curl '))
    .join('');

it("runs the README's quick start under npm start, keeps its data, and leaves no process behind", async () => {
  const cwd = scratchFolder();
  copyFileSync(join(ROOT, 'package.json'), join(cwd, 'package.json'));
  for (const folder of ['scripts', 'dist']) symlinkSync(join(ROOT, folder), join(cwd, folder));
  const start = async () => {
    const gateway = await Gateway.start(
      { HOME: process.env.HOME, RABBITMQ_SBIN: process.env.RABBITMQ_SBIN },
      { cwd, command: blocks('README.md', 'sh')[0].trim().split(' ') },
    );
    world.later(() => gateway.stop());
    await expect.poll(() => gateway.run.output).toContain('Publish a message');
    // The broker's processes are the group that its script leads.
    const brokerPid = readFileSync(join(cwd, '.hopgate/broker/broker.pid'), 'utf8').trim();
    const processes = () =>
      execFileSync('ps', ['-A', '-o', 'pid=,pgid=,stat='], { encoding: 'utf8' })
        .trim()
        .split('\n')
        .map((line) => line.trim().split(/\s+/));
    const [, group] = processes().find(([pid]) => pid === brokerPid);
    return {
      gateway,
      brokerProcesses: () => processes().filter(([, pgid, state]) => pgid === group && !state.startsWith('Z')),
    };
  };

  const first = await start();
  const output = await runLines(curlOf('README.md'), first.gateway);
  expect(output).toMatch(
    /"body":\{"id": 7\}.*"status":200.*hopgate_settled_total\{queue="jobs",action="ack"\} 1\n.*event: ready.*data: .*"body":\{"id": 8\}/s,
  );
  expect(await runLines(/^ {2}curl .*/m.exec(first.gateway.run.output)[0], first.gateway)).toContain('"routed":true');
  expect([await first.gateway.stop(), first.brokerProcesses()]).toEqual([0, []]);

  const second = await start();
  expect(await second.gateway.pull('hello')).toMatchObject([{ body: 'Hello' }]);
  process.kill(second.gateway.logs[0].pid, 'SIGKILL');
  await expect.poll(second.brokerProcesses).toEqual([]);
});

it('runs the curl lines and the config files of the docs', async () => {
  const GITHUB_SECRET = 'the-github-secret';
  const gateway = await world.start({
    DATABASE_URL: await world.database(),
    GITHUB_SECRET,
    CONFIG_FILE: scratchFile('config.yaml', blocks('docs/guides/webhooks.md', 'yaml')[0]),
  });
  const [api, events, recipes, schedules, webhooks, schemas, compatible] = await Promise.all(
    [
      'reference/api',
      'guides/events',
      'guides/retries',
      'guides/schedules',
      'guides/webhooks',
      'guides/schemas',
      'guides/management-api',
    ].map((page) =>
      runLines(curlOf(`docs/${page}.md`).replaceAll('/%2F/', `/${world.vhost}/`), gateway, { GITHUB_SECRET }),
    ),
  );
  expect(webhooks + schemas + compatible).toMatch(
    /"routingKey":"github.push".*"messageId":"7","routed":true.*"payload":"Hello"/s,
  );
  expect(api).toMatch(/"body":\{"id": 7\}.*"body":1.*"body":2.*"body":"Any bytes"/s);
  expect(events).toMatch(/event: ready.*event: ready.*id: 0\ndata: .*"body":"first"/s);
  expect(recipes).toMatch(
    /deliverAt.*"retried".*"dead".*"moved":1.*"body":\{"price": 42\}.*idempotency-replayed: true/s,
  );

  expect(schedules).toMatch(/nextRunAt.*"status":"published".*"cancelled":true.*"items":\[\{"name":"daily-report"/s);

  // The example's queue goes first, so that its webhook has nothing to post.
  await world.amqp.deleteQueue('emails');
  const secrets = {
    API_KEY: 'the-admin-key',
    TOKEN_SECRET: '5f1c9e0a7b3d48e6a2c4f8091b7d3e65',
    JWT_ISSUER: 'http://127.0.0.1:1',
    JWT_AUDIENCE: 'hopgate',
    GITHUB_SECRET,
    SHOP_KEY: 'the-shop-key',
    REPORTS_KEY: 'the-reports-key',
    OLD_BILLING_KEY: 'the-old-billing-key',
    NEW_BILLING_KEY: 'the-new-billing-key',
    MAILER_SECRET: btoa('a secret of some length'),
  };
  const config = {};
  for (const block of PAGES.flatMap((page) => blocks(page, 'yaml')))
    for (const [list, entries] of Object.entries(parse(block))) config[list] = [...(config[list] ?? []), ...entries];
  const closed = await world.start({ ...secrets, CONFIG_FILE: scratchFile('config.yaml', stringify(config)) });
  expect(await runLines(curlOf('docs/guides/access.md'), closed, secrets)).toContain('"token":"ey');
  expect((await closed.get('/v1/webhooks')).text + (await closed.get('/v1/schedules')).text).toMatch(/mailer.*nightly/);
});

it('links only to files and headings that exist', () => {
  for (const page of PAGES) {
    for (const [link, file, heading] of read(page).matchAll(/\]\((?!http)([^)#]*)(?:#([^)]+))?\)/g)) {
      const target = file ? join(dirname(page), file) : page;
      expect(existsSync(join(ROOT, target)), `${page}: ${link}`).toBe(true);
      if (!heading) continue;
      const anchors = [...read(target).matchAll(/^#+ (.*)/gm)].map(([, title]) =>
        title
          .toLowerCase()
          .replace(/[^\w -]/g, '')
          .replaceAll(' ', '-'),
      );
      expect(anchors, `${page}: ${link}`).toContain(heading);
    }
  }
});
