import { execSync } from 'node:child_process';
import { beforeAll, expect, it } from 'vitest';
import { deliver, entryFor, OTHER_SECRET } from '../../jobs/inbound/senders.js';
import { launchBrowser, screenshot } from '../../support/browser.js';
import { orderedQueue, sendKeyed } from '../../support/ordered.js';
import { scratchFile } from '../../support/scratch.js';
import { STREAM, useWorld } from '../../support/world.js';

const MARKUP = '<img src=x onerror=alert(1)>';
const world = useWorld({
  env: async ({ broker, database }) => ({
    MANAGEMENT_URL: broker.managementUrl,
    DATABASE_URL: await database(),
    CONFIG_FILE: scratchFile(
      'config.yaml',
      JSON.stringify({ inbound: [entryFor('stripe', { exchange: 'amq.match' })] }),
    ),
  }),
});
let browser;
beforeAll(async () => {
  browser = await launchBrowser();
  world.later(() => browser.close());
});

/**
 * Opens a page. The test fails if the page throws, violates its Content Security Policy, or sends a request to another
 * origin.
 */
async function open(gateway, path = '/', options = {}) {
  const page = await browser.newPage({ viewport: { width: 1280, height: 900 }, ...options });
  const faults = [];
  page.on('pageerror', ({ message }) => faults.push(message));
  page.on('console', (line) => /Content Security Policy|Trusted/.test(line.text()) && faults.push(line.text()));
  page.on('request', (request) => request.url().startsWith(gateway.url) || faults.push(request.url()));
  world.later(async () => {
    await page.close();
    expect(faults).toEqual([]);
  });
  await page.goto(gateway.url + path);
  const panel = (name) => page.getByRole('region', { name, exact: true });
  // A sentence can span several lines of the HTML source.
  const textOf = async (name) => (await panel(name).textContent()).replace(/\s+/g, ' ');
  const shows = (name, text) => expect.poll(() => textOf(name)).toContain(text);
  const press = (name, label) => panel(name).getByRole('button', { name: label }).first().click();
  const follow = (name, label) => panel(name).getByRole('link', { name: label, exact: true }).click();
  const shoot = async (name) => {
    for (const width of [360, 1280]) {
      await page.setViewportSize({ width, height: 900 });
      expect(await page.evaluate(() => document.documentElement.scrollWidth), name).toBe(width);
      await screenshot(page, `${name}-${width}`);
    }
  };
  page.on('dialog', (dialog) => dialog.accept());
  return { page, panel, shows, press, follow, shoot };
}

it('guides a new user to a first message, using only the keyboard', async () => {
  const { page, shows } = await open(world.gateway);
  const tabTo = async (label) => {
    for (let presses = 0; (await page.evaluate(() => document.activeElement.textContent)) !== label; presses++) {
      expect(presses, `Tab reaches ${label}`).toBeLessThan(30);
      await page.keyboard.press('Tab');
    }
    await page.keyboard.press('Enter');
  };
  await shows('Send your first message', 'Create the queue');
  await screenshot(page, 'console-empty');
  await tabTo('Create the queue “hello”');
  await shows('Send your first message', 'The queue exists');
  await tabTo('Publish');
  await shows('Publish', '200 Confirmed');
  expect(await world.amqp.depth('hello')).toBe(1);
  await tabTo('Pull');
  await shows('Pull', '{"hello":"world"}');
  await tabTo('Ack');
  await shows('Pull', 'Acked.');
  expect(await world.gateway.metric('hopgate_settled_total{queue="hello",action="ack"}')).toBe(1);
  expect((await world.gateway.get('/')).headers['content-security-policy']).toMatch(
    /^default-src 'none'; script-src 'self';/,
  );
});

it('shows publish results, a working curl command and live tails, and renders every message as text', async () => {
  const { page, panel, shows, press, follow } = await open(world.gateway);
  const [exchange, stream] = [await world.exchange(), await world.amqp.queue(MARKUP, STREAM)];
  await panel('Publish').getByLabel('To').selectOption('Exchange');
  const fields = { Name: exchange, 'Routing key': MARKUP, Body: `["it's ${MARKUP}", 9007199254740993]` };
  for (const [label, value] of Object.entries(fields)) await panel('Publish').getByLabel(label).fill(value);
  await press('Publish', 'Publish');
  await shows('Publish', '422 unroutable');
  await shows('Publish', 'safe to send again');

  await world.amqp.bind(stream, exchange);
  await panel('Live tail').getByLabel('Name').fill(exchange);
  await shows('Live tail', 'skip the alternate exchange');
  for (const next of [() => follow('Queues', MARKUP).then(() => shows('Queue', 'stream')), () => {}]) {
    await press('Live tail', 'Start');
    await shows('Live tail', 'Live.');
    expect(JSON.parse(execSync(`${await page.locator('#curl').textContent()} -s`))).toMatchObject({ routed: true });
    await shows('Live tail', `["it's ${MARKUP}",9007199254740993]`);
    await press('Live tail', 'Stop');
    await next();
  }
  expect(await panel('Live tail').getByLabel('Of').inputValue()).toBe('streams');
  expect(await panel('Live tail').getByRole('note').count()).toBe(0);
  expect(await page.locator('main img').count()).toBe(0);
});

it('retries, rejects and peeks at messages, and redrives or deletes the selected dead letters', async () => {
  const { amqp, gateway } = world;
  const { page, panel, shows, press, follow, shoot } = await open(gateway);
  await amqp.bind(await amqp.queue('emails'), 'amq.topic', 'user.*');
  for (const body of ['mended', 'hopeless', 'later']) {
    await gateway.publish('emails', { body, messageId: `id-${body}` });
    await gateway.settle('retry', 'emails', await gateway.pull('emails'), { maxAttempts: 1, reason: MARKUP });
  }
  await amqp.send('emails', 'rejected', 'retried');
  await panel('Pull').getByLabel('Queue').fill('emails');
  for (const [button, result] of [
    ['Reject', 'Rejected.'],
    ['Retry', 'delivered again'],
  ]) {
    await press('Pull', 'Pull');
    await press('Pull', button);
    await shows('Pull', result);
  }
  await expect.poll(() => panel('Queues').locator('li', { hasText: 'emails.dead' }).textContent()).toContain('3ready');
  await shoot('overview');
  await follow('Dead queues and delays', 'emails.dead');
  await page.reload();
  expect(new URL(page.url()).hash).toBe('#/queues/emails');
  await shows('Queue', 'amq.topicuser.*');
  // The page's count is a sample, which may be from before the retry. The retried message returns after a delay.
  await expect.poll(() => amqp.depth('emails')).toBe(1);
  await shows('Queue', '1ready');
  await press('Peek', 'Show');
  await shows('Peek', 'retried');
  await shows('Dead letters', `on attempt 1: ${MARKUP}`);
  await panel('Dead letters').getByLabel('id-mended').check();
  await shoot('queue');
  await press('Dead letters', 'Redrive ticked');
  await shows('Dead letters', 'Moved 1 back.');
  await panel('Dead letters').getByLabel('id-hopeless').check();
  await press('Dead letters', 'Delete ticked');
  await shows('Dead letters', 'Deleted 1.');
  expect([await amqp.bodies('emails'), await amqp.depth('emails.dead')]).toEqual([['retried', 'mended'], 1]);
  await press('Dead letters', 'Redrive all');
  await shows('Dead letters', 'No dead letters.');
  expect([await amqp.bodies('emails'), await page.locator('main img').count()]).toEqual([['later'], 0]);
  await page.goBack();
  await panel('Queues').waitFor();
});

it('previews a schedule in its time zone, saves, runs, pauses and cancels it, and shows its runs', async () => {
  const { amqp, gateway } = world;
  const [queue, name] = [await world.queue(), `a/${MARKUP}`];
  const { page, panel, shows, press, follow, shoot } = await open(gateway, '/#/schedules', {
    locale: 'en-GB',
    timezoneId: 'America/New_York',
  });
  const fill = async (fields) => {
    for (const [label, value] of Object.entries(fields))
      await panel('New schedule').getByLabel(label).first().fill(value);
  };
  const preview = () => page.getByRole('list', { name: 'Next times' }).getByRole('listitem').allTextContents();
  const stored = async (which = name) => (await gateway.get(`/v1/schedules/${encodeURIComponent(which)}`)).text;
  await page.locator('[name=cron]').fill('61 * * * *');
  expect(await preview()).toEqual([expect.stringContaining('61')]);
  await page.locator('[name=cron]').fill('30 2 1 1 *');
  await fill({ Name: name, 'Time zone': 'Asia/Kolkata', Target: queue, Body: '{"n": 9007199254740993}' });
  const times = await preview();
  await press('New schedule', 'Save');
  await shows('Change the schedule', 'Saved.');
  const year = new Date(JSON.parse(await stored()).nextRunAt).getUTCFullYear() + 1;
  expect(times).toEqual([0, 1, 2].map((n) => expect.stringContaining(`1 January ${year + n} at 02:30:00 GMT+5:30`)));

  await page.reload();
  await press('Runs', 'Run now');
  await shows('Runs', 'It ran: published.');
  await gateway.settle('retry', queue, await gateway.pull(queue), { maxAttempts: 1, reason: MARKUP });
  await shows('Runs', 'failed');
  await press('Runs', 'Pause');
  await shows('Schedules', 'paused');
  expect(await stored()).toMatch(/"paused":true.*9007199254740993/);
  await shoot('schedules');
  await press('Runs', 'Cancel');
  await shows('Schedules', `Cancelled ${name}.`);

  await panel('New schedule').getByLabel('Runs').selectOption('Once');
  await page.locator('[name=at]').fill('2040-07-01T09:00');
  await fill({ Name: 'once', 'Time zone': 'Europe/Berlin', Target: queue });
  await press('New schedule', 'Save');
  await follow('Schedules', 'once');
  await shows('Change the schedule', '1 July 2040 at 03:00:00');
  expect([JSON.parse(await stored('once')).at, await amqp.depth(queue)]).toEqual(['2040-07-01T07:00:00.000Z', 0]);
  expect(await page.locator('main img').count()).toBe(0);
});

it('asks for a key, fits a phone screen, works without the management API, and shows a broker outage', async () => {
  const config = `
    schedules: [{name: nightly, cron: "0 3 * * *", timezone: Europe/Berlin, queue: reports, message: {body: 1}}]
    webhooks: [{name: mailer, queue: unmade, url: "http://127.0.0.1:1/", secret: ${btoa('a secret of some length')}}]`;
  await world.amqp.send(await world.amqp.queue('reports'), 1, 2, 3);
  const gateway = await world.startBehindProxy({
    API_KEY: 'the-admin-key',
    WATCH_QUEUES: 'reports',
    CONFIG_FILE: scratchFile('config.yaml', config),
  });
  const { page, shows } = await open(gateway, '/', { viewport: { width: 360, height: 740 }, colorScheme: 'dark' });
  const enter = async (key) => {
    await page.getByLabel('API key or token').fill(key);
    await page.keyboard.press('Enter');
  };
  await enter('a-wrong-key');
  await page.getByText('That key was refused.').waitFor();
  await enter('the-admin-key');
  await shows('Queues', '3ready');
  await shows('Schedules', '0 3 * * * (Europe/Berlin)');
  await shows('Webhooks', 'mailerwaiting');
  expect(await page.content()).not.toContain('the-admin-key');
  expect(await page.evaluate(() => document.documentElement.scrollWidth)).toBe(360);
  await screenshot(page, 'console-phone');
  gateway.proxy.refusing = true;
  gateway.proxy.cut();
  await page.getByText('Broker unavailable').waitFor();
});

it('shows the last calls to incoming webhooks, as text', async () => {
  await deliver(world.gateway, 'stripe', { id: 'evt_1', event: MARKUP });
  await deliver(world.gateway, 'stripe', { secret: OTHER_SECRET });
  const { shows, shoot } = await open(world.gateway);
  await shows('Incoming webhooks', `stripe.${MARKUP} · evt_1`);
  await shows('Incoming webhooks', 'Stripe-Signature does not match');
  await shoot('inbound');
});

it('lets Swagger UI try out the routes with their own examples', async () => {
  const { page } = await open(world.gateway, '/docs');
  for (const id of ['declareExchange', 'declareQueue', 'publishToExchange', 'publishRawToQueue', 'pull']) {
    const operation = page.locator(`.opblock[id$="-${id}"]`).first();
    await operation.locator('.opblock-summary-control').click();
    for (const name of ['Try it out', 'Execute']) await operation.getByRole('button', { name }).click();
    expect((await operation.locator('.live-responses-table tbody .response-col_status').textContent()).trim(), id).toBe(
      '200',
    );
  }
  expect(await world.gateway.metric('hopgate_delivered_total{queue="jobs",transport="pull"}')).toBe(2);
});

it.each([
  ['with', () => ({ MANAGEMENT_URL: world.broker.managementUrl })],
  ['without', () => ({})],
])('shows the messages that wait in another replica for their turn, %s a management API', async (_, settings) => {
  const { amqp, start } = await world.ownVhost();
  const env = { DATABASE_URL: await world.database(), WATCH_QUEUES: 'billing', ...settings() };
  const [owner, other] = await Promise.all([start(env), start(env)]);
  await sendKeyed(amqp, await orderedQueue({ amqp }, [owner, other], {}, 'billing'), ['a0', 'a1', 'a2']);
  await owner.pull('billing', { leaseMs: 600_000 });
  const { shows } = await open(other);
  await shows('Queues', '2 held for order');
});
