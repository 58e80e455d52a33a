import { execSync } from 'node:child_process';
import { expect, it } from 'vitest';
import { deliver, entryFor, OTHER_SECRET } from '../../jobs/inbound/senders.js';
import { scratchFile } from '../../support/scratch.js';
import { useWorld } from '../../support/world.js';
import { MARKUP, useConsole, withEverything } from './page.js';

const world = useWorld({ env: withEverything });
const open = useConsole(world);

it('guides a new user to a first message, using only the keyboard', async () => {
  const { page, shows, tabTo, shoot } = await open(world.gateway);
  const press = async (label) => (await tabTo(label), page.keyboard.press('Enter'));
  await shows('Send your first message', 'Create the queue');
  await shoot('empty');
  await press('Create the queue “hello”');
  await shows('Send your first message', 'The queue exists');
  await press('Publish');
  await shows('Publish', '200 Confirmed');
  expect(await world.amqp.depth('hello')).toBe(1);
  await press('Pull');
  await shows('Pull', '{"hello":"world"}');
  await press('Ack');
  await page.getByRole('dialog').waitFor();
  await press('Ack');
  await shows('Pull', 'Acked.');
  expect(await page.evaluate(() => document.activeElement.textContent)).toBe('Ack');
  expect(await world.gateway.metric('hopgate_settled_total{queue="hello",action="ack"}')).toBe(1);
  expect((await world.gateway.get('/')).headers['content-security-policy']).toMatch(
    /^default-src 'none'; script-src 'self';/,
  );
});

it('declares and binds, shows which queues a routing key would reach, and unbinds', async () => {
  const { fill, press, shows, follow, answer, shoot } = await open(world.gateway, '/#/routing');
  await fill('Declare an exchange', { Name: 'orders' });
  await press('Declare an exchange', 'Declare');
  await shows('Exchanges', 'orders topic');
  await fill('Declare a queue', { Name: MARKUP, Type: 'Quorum' });
  await press('Declare a queue', 'Declare');
  await shows('Declare a queue', 'exists');
  await fill('Bind', { 'From the exchange': 'orders', 'Key or pattern': 'order.*', Name: MARKUP });
  await press('Bind', 'Bind');
  await shows('Bind', 'Bound');
  for (const [key, text] of [
    ['invoice.paid', 'would reach 0 queues. It would be unroutable.'],
    ['order.paid', `would reach 1 queue. ${MARKUP}`],
  ]) {
    await fill('Test a routing key', { Exchange: 'orders', 'Routing key': key });
    await press('Test a routing key', 'Show queues');
    await shows('Test a routing key', text);
  }
  await shoot('routing');
  const publish = () => world.amqp.publish({ exchange: 'orders', routingKey: 'order.paid' }, 1);
  await publish();
  await follow('Test a routing key', MARKUP);
  await shows(MARKUP, 'quorum');
  await press(MARKUP, 'Unbind');
  await answer('Unbind');
  await shows(MARKUP, 'Unbound from orders.');
  await publish();
  expect(await world.amqp.depth(MARKUP)).toBe(1);
});

it('shows a failed publish, a working curl command and a live tail, with every message as text', async () => {
  const { panel, fill, shows, press } = await open(world.gateway);
  const exchange = await world.exchange();
  const Body = `["it's ${MARKUP}", 9007199254740993]`;
  await fill('Publish', { To: 'Exchange', Name: exchange, 'Routing key': MARKUP, Body });
  await press('Publish', 'Publish');
  await shows('Publish', '422 unroutable');
  await shows('Publish', 'safe to send again');
  await fill('Live tail', { Name: exchange });
  await shows('Live tail', 'skip the alternate exchange');
  await press('Live tail', 'Start');
  await shows('Live tail', 'Live.');
  const curl = await panel('Publish').getByLabel('The same request as curl').textContent();
  expect(JSON.parse(execSync(`${curl} -s`))).toMatchObject({ routed: true });
  await shows('Live tail', `["it's ${MARKUP}",9007199254740993]`);
});

it('has no panels for features that are not configured', async () => {
  const { page, titles, go, shows } = await open(await (await world.ownVhost()).start());
  await shows('Traffic', 'No caller was refused');
  await shows('Dead letters', '0 waiting');
  expect((await titles()).slice(-6)).toEqual(['Queues', 'Dead letters', 'Traffic', 'Publish', 'Pull', 'Live tail']);
  await go('#/routing');
  await page.getByText('Set MANAGEMENT_URL to list exchanges').waitFor();
  expect(await titles()).toEqual(['Declare an exchange', 'Declare a queue', 'Bind']);
  await go('#/schedules');
  await page.getByText('Set DATABASE_URL').waitFor();
  expect(await titles()).toEqual(['Schedules']);
});

it('asks for a key, and shows the schedules and webhooks of the config file', async () => {
  const config = {
    schedules: [{ name: 'nightly', cron: '0 3 * * *', timezone: 'Europe/Berlin', queue: 'q', message: { body: 1 } }],
    webhooks: [
      { name: 'mailer', queue: 'unmade', url: 'http://127.0.0.1:1/', secret: btoa('a secret of some length') },
    ],
    inbound: [entryFor('stripe', { exchange: 'amq.match' })],
  };
  await world.amqp.send(await world.amqp.queue('reports'), 1, 2, 3);
  const CONFIG_FILE = scratchFile('config.yaml', JSON.stringify(config));
  const gateway = await world.start({ API_KEY: 'the-admin-key', WATCH_QUEUES: 'reports', CONFIG_FILE });
  await deliver(gateway, 'stripe', { id: 'evt_1', event: MARKUP });
  await deliver(gateway, 'stripe', { secret: OTHER_SECRET });
  const { page, shows, enterKey, shoot } = await open(gateway);
  await page.getByRole('dialog').press('Escape');
  await shows('Queues', 'The gateway needs a key.');
  await page.getByRole('button', { name: 'Enter key' }).click();
  await enterKey('a-wrong-key');
  await page.getByText('That key was refused.').waitFor();
  await enterKey('the-admin-key');
  await shows('Queues', '3 ready');
  await shows('Schedules', '0 3 * * * (Europe/Berlin)');
  await shows('Webhooks', 'mailer waiting');
  await shows('Incoming webhooks', `stripe.${MARKUP} · evt_1`);
  await shows('Incoming webhooks', 'Stripe-Signature does not match');
  expect(await page.content()).not.toContain('the-admin-key');
  await shoot('configured');
});
