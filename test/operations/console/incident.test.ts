import { expect, it } from 'vitest';
import { scratchFile } from '../../support/scratch.js';
import { Senders } from '../../support/senders.js';
import { range } from '../../support/until.js';
import { useWorld } from '../../support/world.js';
import { MARKUP, useConsole, withEverything } from './page.js';

const world = useWorld({ env: withEverything, ownBroker: {} });
const open = useConsole(world);

it('shows an undeliverable delayed message, and redrives it', async () => {
  const { amqp, start } = await world.ownVhost();
  const gateway = await start();
  await gateway.post('/v1/exchanges/amq.direct/publish', { routingKey: 'late', body: MARKUP, delayMs: 1 });
  const { shows, press } = await open(gateway);
  await shows('Dead letters', '0 waiting, 1 undeliverable');
  await press('Dead letters', 'Show');
  await shows('Dead letters', MARKUP);
  const queue = await amqp.queue('mended');
  await amqp.bind(queue, 'amq.direct', 'late');
  await press('Dead letters', 'Redrive');
  await shows('Dead letters', 'Redrove 1. 0 are still undeliverable.');
  expect(await amqp.bodies(queue)).toEqual([MARKUP]);
});

it('shows the busiest and the refused callers, and the throttled targets', async () => {
  const keys = ['busy', 'quiet'].map((name) => ({
    name,
    key: `the-key-of-${name}-callers`,
    scopes: ['write:queue/*'],
  }));
  const CONFIG_FILE = scratchFile('config.yaml', JSON.stringify({ keys }));
  const gateway = await world.start({
    API_KEY: 'the-admin-key',
    MANAGEMENT_URL: world.broker.managementUrl,
    CONFIG_FILE,
  });
  const [busy, quiet] = keys.map(({ key }) => gateway.as(key));
  const [healthy, slow] = [await world.queue(), await world.queue()];
  const { panel, shows, enterKey, shoot } = await open(gateway);
  const lines = (name) => () => panel('Traffic').getByRole('list', { name }).getByRole('listitem').allTextContents();
  await enterKey('the-admin-key');
  await shows('Traffic', 'No target was throttled.');

  await quiet.publish(healthy, { body: 1 });
  await busy.post(`/v1/queues/${healthy}/publish/batch`, { messages: range(50).map((body) => ({ body })) });
  await quiet.post(`/v1/queues/${healthy}/pull`);
  await expect
    .poll(lines('Busiest callers'))
    .toEqual([expect.stringMatching(/^busy.* published\/s · 50 messages in total$/), expect.stringMatching(/^quiet/)]);
  await expect.poll(lines('Refused callers')).toContainEqual('quietforbidden1 in the last minute · 1 in total');

  world.later(await world.broker.stall(world.vhost, slow));
  const flood = new Senders(busy, `/v1/queues/${slow}/publish`, { clients: 4, batch: 100 });
  world.later(flood.stop);
  await expect.poll(lines('Throttled targets')).toEqual([expect.stringMatching(`^${slow}queue.* in the last minute`)]);
  await expect.poll(lines('Refused callers')).toContainEqual(expect.stringMatching(/^busyoverloaded/));
  await shoot('overview');
});

it('does not mistake the counters of another replica for traffic', async () => {
  const [old, young] = [await world.start(), await world.start()];
  await old.publish(await world.queue(), { body: 1 });
  await young.post(`/v1/queues/${await world.queue()}/publish/batch`, { messages: range(9).map((body) => ({ body })) });
  const { page, shows } = await open(old);
  await shows('Traffic', 'anonymous 1 message in total');
  await page.route('**/metrics', async (route) => route.fulfill({ body: (await young.get('/metrics')).text }));
  await shows('Traffic', 'anonymous 10 messages in total');
  await shows('Traffic', 'the 2 replicas');
});

it('pauses and resumes a queue and sets its rate, using only the keyboard', async () => {
  const { amqp, gateway } = world;
  const queue = await world.queue();
  await amqp.send(queue, 1);
  const { page, shows, tabTo, go } = await open(gateway, `/#/queues/${queue}`);
  const controls = async () => (await gateway.get(`/v1/queues/${queue}/controls`)).body;
  const press = async (label) => (await tabTo(label), page.keyboard.press('Space'));
  await press('Pause');
  await shows(queue, 'Paused.');
  expect(await gateway.pull(queue, { waitMs: 0 })).toEqual([]);
  await tabTo('Rate, per second');
  await page.keyboard.type('2.5');
  await press('Set rate');
  await shows(queue, 'at most 2.5 per second');
  expect(await controls()).toEqual({ paused: true, ratePerSecond: 2.5 });
  await go('#/');
  await shows('Queues', `${queue} paused`);
  await page.goBack();
  await press('Resume');
  await shows(queue, 'Resumed.');
  await tabTo('Rate, per second');
  await page.keyboard.press('Delete');
  await press('Set rate');
  await shows(queue, 'The rate limit is removed.');
  expect([await controls(), (await gateway.pull(queue)).length]).toEqual([{ paused: false }, 1]);
});

it('says so if the config file overrides a control', async () => {
  const queue = await world.queue();
  const CONFIG_FILE = scratchFile('config.yaml', `queues: [{name: ${queue}, paused: true, ratePerSecond: 1}]`);
  const gateway = await world.start({ DATABASE_URL: await world.database(), CONFIG_FILE });
  const { fill, press, shows } = await open(gateway, `/#/queues/${queue}`);
  await press(queue, 'Resume');
  await shows(queue, 'Still paused, because CONFIG_FILE pauses it.');
  await fill(queue, { 'Rate, per second': '5' });
  await press(queue, 'Set rate');
  await shows(queue, 'The rate is still 1 per second');
});

it('finds a message by its id, moves it, and then moves the rest', async () => {
  const { amqp } = world;
  const [queue, parked] = [await world.queue(), await world.queue()];
  await amqp.send(queue, ...range(150));
  await amqp.publish({ routingKey: queue, messageId: MARKUP }, 'poison');
  const { panel, fill, press, shows, answer } = await open(world.gateway, `/#/queues/${queue}`);
  await fill('Messages', { 'Message id': 'unknown' });
  await press('Messages', 'Find');
  await shows('Messages', 'Found 0 ready messages');
  await fill('Messages', { 'Message id': MARKUP });
  await press('Messages', 'Find');
  await panel('Messages').getByRole('checkbox', { name: MARKUP }).check();
  await fill('Messages', { 'Move to the queue': parked });
  await press('Messages', 'Move ticked');
  await shows('Messages', `Moved to ${parked}: 1 message.`);
  await press('Messages', 'Move all');
  await answer('Move all');
  await shows('Messages', `Moved to ${parked}: 150 messages.`);
  expect([await amqp.bodies(parked), await amqp.depth(queue)]).toEqual([['poison', ...range(150)], 0]);
});
