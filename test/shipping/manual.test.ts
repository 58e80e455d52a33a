import { execFileSync } from 'node:child_process';
import { hash } from 'node:crypto';
import { copyFileSync, existsSync, readFileSync, symlinkSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { expect, it } from 'vitest';
import { parse, stringify } from 'yaml';
import { Gateway, launch } from '../support/gateway.js';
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
    // The broker's start script leads a process group that contains all the broker's processes.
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
    /"body":\{"id": 7\}.*hopgate_settled_total\{queue="jobs",action="ack"\} 1\n.*event: ready.*data: .*"body":\{"id": 8\}/s,
  );
  expect(await runLines(/^ {2}curl .*/m.exec(first.gateway.run.output)[0], first.gateway)).toContain('"routed":true');
  expect([await first.gateway.stop(), first.brokerProcesses()]).toEqual([0, []]);

  const second = await start();
  expect(await second.gateway.pull('hello')).toMatchObject([{ body: 'Hello' }]);
  process.kill(second.gateway.logs[0].pid, 'SIGKILL');
  await expect.poll(second.brokerProcesses).toEqual([]);
});

it.each([
  [
    'topology',
    /"name":"shipments".*"name":"tracking".*\{\}\{\}.*"ready":0.*"purged":0.*"deleted":0.*"name":"shipments"/s,
  ],
  ['publishing', /"body":\{"id": 7\}.*"body":1.*"body":2.*"body":"Any bytes".*idempotency-replayed: true/s],
  [
    'consuming',
    /"body":"a.png".*"status":200,"receipt".*"status":200.*"leaseExpiresAt".*(?=.*"acked":\[\{"status":200).*"body":"c.png"/s,
  ],
  ['delays', /deliverAt.*"body":"A reminder".*"undeliverable":0.*"messages":\[\].*"moved":0,"refused":0/s],
  ['retries', /"retried".*"dead".*"reason":"No mailbox".*"moved":1.*"status":200.*"moved":0.*"purged":0/s],
  ['request-reply', /"body":\{"price": 42\}/],
])('runs the curl commands of the %s guide on an empty vhost', async (guide, expected) => {
  const gateway = await (await world.ownVhost()).start();
  expect(await runLines(curlOf(`docs/guides/${guide}.md`), gateway)).toMatch(expected);
});

it.each([
  ['order', /"orderBy":"header.orderId".*"7 created".*"8 created".*"held":1/s],
  ['pause', /"paused":true.*"messages":\[\].*"paused":false.*"body":"Welcome"/s],
  ['rate-limits', /"ratePerSecond":0.5.*"body":1[^}]*\}\]\}\{"messages".*"body":2/s],
])('runs the commands of the %s guide', async (guide, expected) => {
  const gateway = await (await world.ownVhost()).start({ DATABASE_URL: await world.database() });
  expect(await runLines(blocks(`docs/guides/${guide}.md`, 'sh').join(''), gateway)).toMatch(expected);
});

it('generates the typed client of the guide, and runs its program', async () => {
  const page = 'docs/guides/generating-a-client.md';
  const gateway = await world.start();
  const folder = scratchFolder();
  // The symlink replaces the guide's first block, which installs packages that the checkout already has.
  symlinkSync(join(ROOT, 'node_modules'), join(folder, 'node_modules'));
  const [, ...steps] = blocks(page, 'sh');
  const [program] = blocks(page, 'ts');
  writeFileSync(join(folder, 'client.mts'), program.replace('localhost:3000', `localhost:${gateway.port}`));
  expect(await runLines(`set -e\ncd "$FOLDER"\n${steps.join('')}`, gateway, { FOLDER: folder })).toContain(
    'Received { id: 7 }\nAck status 200',
  );
});

it('runs the commands of the command line guide', async () => {
  const gateway = await (await world.ownVhost()).start({ MANAGEMENT_URL: world.broker.managementUrl });
  const lines = ['cd "$FOLDER"', ...blocks('docs/guides/command-line.md', 'sh')].join('\n');
  expect(await runLines(lines, gateway, { FOLDER: scratchFolder() })).toMatch(
    /"name":"orders".*"body":\{"id": 7\}.*"offset":0.*"loaded":2.*"moved":1.*"moved":0.*"body":"Any bytes/s,
  );
});

it.each([
  [
    'docs/guides/client.md',
    /^(?=.*Working on \{ id: 7 \} attempt 1)Confirmed.*404 queue-not-found no.*Received Hello at 0\nStored Hello/s,
  ],
  ['README.md', /\{ id: 9 \}/],
])('runs the JavaScript of %s', async (page, expected) => {
  const { amqp, start } = await world.ownVhost();
  const [gateway] = await Promise.all([start(), amqp.queue('jobs', { 'x-queue-type': 'quorum' })]);
  const program = blocks(page, 'js').join('').replace('localhost:3000', `localhost:${gateway.port}`);
  const run = launch({}, { command: [process.execPath, '--input-type=module', '--eval', program], cwd: ROOT });
  world.later(() => run.child.kill('SIGKILL'));
  await expect.poll(() => run.output).toMatch(expected);
});

it('runs the curl commands and the config files of the other guides', async () => {
  const GITHUB_SECRET = 'the-github-secret';
  const gateway = await world.start({
    DATABASE_URL: await world.database(),
    GITHUB_SECRET,
    CONFIG_FILE: scratchFile('config.yaml', blocks('docs/guides/webhooks.md', 'yaml')[0]),
  });
  const [events, streams, schedules, webhooks, schemas, compatible] = await Promise.all(
    ['events', 'streams', 'schedules', 'webhooks', 'schemas', 'management-api'].map((page) =>
      runLines(curlOf(`docs/guides/${page}.md`).replaceAll('/%2F/', `/${world.vhost}/`), gateway, { GITHUB_SECRET }),
    ),
  );
  expect(webhooks + schemas + compatible).toMatch(
    /"routingKey":"github.push".*"messageId":"7","routed":true.*"payload":"Hello"/s,
  );
  expect(events + streams).toMatch(/event: ready.*event: ready.*id: 0\ndata: .*"body":"first".*"upToDate":true/s);
  expect(schedules).toMatch(/nextRunAt.*"status":"published".*"cancelled":true.*"items":\[\{"name":"daily-report"/s);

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

it('runs the commands for rotating a key', async () => {
  const OLD_BILLING_KEY = 'the-old-billing-key';
  const lines = ['set -e', ...blocks('docs/guides/rotating-a-key.md', 'sh')];
  const output = await runLines(lines.join('\n'), {}, { OLD_BILLING_KEY });
  expect(output).toMatch(/name: "?warehouse.*sha256: \W?[0-9a-f]{64}/s);
  expect(output).toContain(hash('sha256', OLD_BILLING_KEY));
});

it('runs the curl commands that check a gateway on an existing broker', async () => {
  const { amqp, start } = await world.ownVhost();
  await amqp.bind(await amqp.queue('billing'), await amqp.exchange('orders', 'topic'), 'order.*');
  // Skip the page's other curl command, which calls the broker's management API to remove the gateway's queues.
  const checks = blocks('docs/start/existing-broker.md', 'sh').filter((code) => code.includes('localhost:3000'));
  expect(await runLines(checks.join('') + curlOf('docs/guides/monitoring.md'), await start())).toMatch(
    /"name":"billing".*"routed":true.*"body":\{"id": 7\}.*# HELP hopgate_/s,
  );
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
