import { expect, it } from 'vitest';
import { orderedQueue, sendKeyed } from '../../support/ordered.js';
import { scratchFile } from '../../support/scratch.js';
import { range } from '../../support/until.js';
import { STREAM, unique, useWorld } from '../../support/world.js';
import { sendDead, useConsole, withEverything } from './page.js';

const world = useWorld({ env: withEverything });
const open = useConsole(world);

it('shows dead letters as they arrive, also on the dead queue’s own page and on the overview', async () => {
  const queue = await world.queue();
  const { shows, go, press, answer } = await open(world.gateway, `/#/queues/${queue}`);
  await shows('Dead letters', 'No dead letters');
  for (const body of ['first', 'second']) {
    await sendDead(world, queue, { body });
    await shows('Dead letters', body);
  }
  await go('#/');
  await shows('Dead letters', `${queue}.dead 2 dead`);
  await go(`#/queues/${queue}.dead`);
  await shows('Dead letters', `2 dead letters in ${queue}.dead.`);
  await press('Dead letters', 'Redrive all');
  await answer('Redrive all');
  await shows('Dead letters', 'Redriven: 2 messages.');
  expect(await world.amqp.bodies(queue)).toEqual(['first', 'second']);
});

it('notices when the first dead letters of a long list are taken elsewhere', async () => {
  const queue = await world.queue();
  await world.amqp.send(await world.amqp.queue(`${queue}.dead`), ...range(250).map((n) => `letter ${n}.`));
  const { shows } = await open(world.gateway, `/#/queues/${queue}`);
  await shows('Dead letters', 'letter 99.');
  await world.gateway.post(`/v1/queues/${queue}/redrive`, { max: 100 });
  await shows('Dead letters', 'letter 199.');
  await shows('Dead letters', '150 dead letters');
});

it('says that it cannot know of dead letters without the management API, and finds them on a queue’s page', async () => {
  const queue = await world.queue();
  await sendDead(world, queue, { body: 'hidden' });
  const { shows, textOf, fill, follow } = await open(await world.start());
  await shows('Dead letters', 'there may be dead letters');
  expect(await textOf('Dead letters')).not.toContain('No dead letters');
  await fill('Queues', { 'Filter queues': queue });
  await follow('Queues', `Open the queue “${queue}”`);
  await shows('Dead letters', 'hidden');
});

it('does not tell a narrow key that there are no queues, or send requests that the key is refused for', async () => {
  const narrow = { name: 'narrow', key: 'a-key-that-only-writes', scopes: ['write:queue/elsewhere'] };
  const CONFIG_FILE = scratchFile('config.yaml', JSON.stringify({ keys: [narrow] }));
  const gateway = await world.start({ MANAGEMENT_URL: world.broker.managementUrl, CONFIG_FILE });
  await world.queue();
  const { page, shows, enterKey, titles } = await open(gateway);
  const refused = [];
  page.on('response', (response) => response.status() === 403 && refused.push(new URL(response.url()).pathname));
  await enterKey(narrow.key);
  await shows('Queues', 'Only the queues that this key may see are shown.');
  await shows('Dead letters', 'there may be dead letters');
  expect(await page.locator('main').innerText()).not.toMatch(/No queues|No dead letters/);
  expect(await titles()).toEqual(['Queues', 'Dead letters', 'Publish', 'Pull', 'Live tail']);
  expect(refused.filter((path) => path !== '/v1/schedules')).toEqual([]);
});

it('stops saying "connected" and "Live" while the gateway is frozen or has no broker, and recovers', async () => {
  const gateway = await world.startBehindProxy({ MANAGEMENT_URL: world.broker.managementUrl });
  const { exchange } = await world.route();
  const { page, fill, press, shows, textOf, shoot } = await open(gateway);
  const status = () => page.getByRole('banner').getByRole('status').textContent();
  await fill('Live tail', { Name: exchange });
  await press('Live tail', 'Start');
  await shows('Live tail', 'Live.');
  await shows('Queues', 'ready');

  process.kill(gateway.pid, 'SIGSTOP');
  await expect.poll(status).toBe('Gateway not answering');
  expect([await textOf('Live tail'), await textOf('Queues')]).toEqual([
    expect.stringContaining('Not receiving.'),
    expect.stringContaining('Not updated since'),
  ]);
  await shoot('frozen');
  process.kill(gateway.pid, 'SIGCONT');
  await expect.poll(status).toBe('Broker connected');

  gateway.proxy.refusing = true;
  gateway.proxy.cut();
  await expect.poll(status).toBe('Broker unavailable');
  expect(await textOf('Live tail')).not.toMatch(/Live[.,]/);
  gateway.proxy.refusing = false;
  await shows('Live tail', 'Live, but messages may have been missed.');
});

it('ends a tail when its page is left, and carries nothing over to another page', async () => {
  const { amqp, gateway } = world;
  const [exchange, first, second] = [await world.exchange(), await world.queue(), await world.queue()];
  const [stream, other] = [await amqp.queue(unique('s'), STREAM), await amqp.queue(unique('s'), STREAM)];
  const { page, fill, press, shows, go, field, textOf } = await open(gateway);
  const routed = async () => (await gateway.post(`/v1/exchanges/${exchange}/publish`, { body: 1 })).status === 200;
  await fill('Live tail', { Name: exchange });
  await press('Live tail', 'Start');
  await shows('Live tail', 'Live.');
  expect([await routed(), await field('Live tail', 'Name').isDisabled()]).toEqual([true, true]);
  await go(`#/queues/${stream}`);
  await expect.poll(routed).toBe(false);

  await shows(stream, 'stream');
  await press('Live tail', 'Start');
  await shows('Live tail', 'Live.');
  await amqp.send(stream, 'from the first stream');
  await shows('Live tail', 'from the first stream');
  await go(`#/queues/${other}`);
  await shows(other, 'stream');
  expect(await textOf('Live tail')).not.toMatch(/Live\.|first stream/);

  await go(`#/queues/${first}`);
  await press('Publish', 'Publish');
  await shows('Publish', '200 Confirmed');
  await press('Messages', 'Peek');
  await shows('Messages', 'Showing 1');
  await press('Pull', 'Pull');
  await shows('Pull', 'Leased 1');
  await go(`#/queues/${second}`);
  await shows(second, '0 ready');
  expect(await page.locator('main').innerText()).not.toMatch(new RegExp(`Confirmed|Leased|Showing|${first}\\b`));
});

it('opens the address of a queue that does not exist without an error in the page', async () => {
  const { shows } = await open(world.gateway, '/#/queues/missing');
  await shows('missing', '404 queue-not-found');
  await world.amqp.send(await world.amqp.queue('missing'), 1);
  await shows('missing', '1 ready');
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
