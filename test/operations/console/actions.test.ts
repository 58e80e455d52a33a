import { expect, it } from 'vitest';
import { scratchFile } from '../../support/scratch.js';
import { range } from '../../support/until.js';
import { useWorld } from '../../support/world.js';
import { MARKUP, sendDead, useConsole, withEverything } from './page.js';

const world = useWorld({ env: withEverything });
const open = useConsole(world);
const openQueue = (queue) => open(world.gateway, `/#/queues/${queue}`);

it('publishes once for a double click, two quick presses or a held key, and shows that it is working', async () => {
  const queue = await world.queue();
  const { page, button } = await openQueue(queue);
  const publish = button('Publish', 'Publish');
  const idle = () => expect.poll(() => publish.getAttribute('aria-disabled')).toBe('false');
  let [requests, held] = [0, Promise.resolve()];
  await page.route('**/publish**', (route) => (requests++, held.then(() => route.continue())));
  // The second click comes after the first publish has finished.
  await publish.click();
  await expect.poll(() => world.amqp.depth(queue)).toBe(1);
  await idle();
  await publish.hover();
  await page.mouse.down({ clickCount: 2 });
  await page.mouse.up({ clickCount: 2 });

  let release;
  held = new Promise((resolve) => (release = resolve));
  await page.keyboard.down('Enter');
  await expect.poll(() => publish.getAttribute('aria-busy')).toBe('true');
  await publish.click({ force: true });
  release();
  await idle();
  await page.keyboard.down('Enter');
  await page.keyboard.up('Enter');
  await idle();
  expect([requests, await world.amqp.depth(queue)]).toEqual([2, 2]);
});

it('asks before it discards a pulled message, and keeps every row in its place', async () => {
  const queue = await world.queue();
  await world.amqp.send(queue, 'rejected', 'nacked', 'retried', 'left');
  const { page, panel, button, dialog, fill, press, answer, shows, go, shoot } = await openQueue(queue);
  await fill('Pull', { 'At most': '4' });
  await press('Pull', 'Pull');
  await shows('Pull', 'Leased 4');
  const places = () =>
    button('Pull', 'Reject').evaluateAll((all) => all.map((each) => each.getBoundingClientRect().top + scrollY));
  const before = await places();
  await button('Pull', 'Reject').first().dblclick();
  expect(await dialog.innerText()).toContain('The broker discards the message');
  await page.keyboard.press('Escape');
  await dialog.waitFor({ state: 'detached' });
  expect(await world.gateway.metric(`hopgate_leases{queue="${queue}"}`)).toBe(4);

  await press('Pull', 'Reject');
  await dialog.getByRole('button', { name: 'Reject' }).dblclick();
  await shows('Pull', 'Rejected.');
  await button('Pull', 'Nack').nth(1).click();
  await shows('Pull', 'Returned to the queue.');
  await button('Pull', 'Retry').nth(2).click();
  await shows('Pull', 'delivered again');
  await button('Pull', 'Ack').nth(3).click();
  expect(await dialog.locator(':focus').textContent()).toBe('Go back');
  await answer('Go back');
  expect(await places()).toEqual(before);
  expect(await panel('Pull').getByRole('button', { disabled: true }).count()).toBeGreaterThanOrEqual(12);
  await shoot('pulled');
  await go('#/');
  await expect.poll(() => world.amqp.depth(queue), { timeout: 20_000 }).toBe(3);
  expect((await world.amqp.bodies(queue)).sort()).toEqual(['left', 'nacked', 'retried']);
});

it('deletes and redrives only the ticked dead letters, although others have the same id', async () => {
  const queue = await world.queue();
  const dead = await world.amqp.queue(`${queue}.dead`);
  // The last one is too far back to be shown.
  const bodies = ['kept', 'deleted', 'redriven', ...range(97).map(() => 'filler'), 'deleted'];
  await world.amqp.publish({ routingKey: dead, messageId: 'same' }, ...bodies);
  const { panel, dialog, press, answer, shows } = await openQueue(queue);
  const tick = (n) => panel('Dead letters').getByRole('checkbox', { name: 'same' }).nth(n).check();
  await shows('Dead letters', `101 dead letters in ${dead}. These are the first 100.`);
  await tick(1);
  await press('Dead letters', 'Delete ticked');
  expect(await dialog.innerText()).toContain(`Delete 1 message from ${dead}?`);
  await answer('Delete 1');
  await shows('Dead letters', 'Deleted: 1 message.');
  await tick(2);
  await press('Dead letters', 'Redrive ticked');
  await shows('Dead letters', 'Redriven: 1 message.');
  expect(await world.amqp.bodies(queue)).toEqual(['redriven']);
  await press('Dead letters', 'Redrive all');
  await answer('Redrive all');
  await shows('Dead letters', 'No dead letters');
  expect(await world.amqp.bodies(queue)).toEqual(bodies.toSpliced(1, 2));
});

it('says so if a ticked message has left the queue meanwhile', async () => {
  const queue = await world.queue();
  await world.amqp.send(queue, 'taken', 'deleted');
  const { panel, press, answer, shows } = await openQueue(queue);
  await press('Messages', 'Peek');
  await panel('Messages').getByLabel('All shown').check();
  await world.gateway.pull(queue, { autoAck: true });
  await world.amqp.send(queue, 'new');
  await press('Messages', 'Delete ticked');
  await answer('Delete 2');
  await shows('Messages', 'Deleted: 1 of 2.');
  await expect.poll(() => world.amqp.depth(queue)).toBe(1);
  expect(await world.amqp.bodies(queue)).toEqual(['new']);
});

it('refuses invalid JSON, and sends text only if that format is chosen', async () => {
  const queue = await world.queue();
  const { fill, press, shows } = await openQueue(queue);
  for (const [values, text] of [
    [{ Body: '{"id": 7,' }, 'The body must be valid JSON'],
    [{ Format: 'Text', 'Headers, as JSON': '{a' }, 'The headers must be valid JSON'],
    [{ 'Headers, as JSON': '' }, '200 Confirmed'],
    [{ Format: 'JSON', Body: '"quoted"' }, '200 Confirmed'],
  ]) {
    await fill('Publish', values);
    await press('Publish', 'Publish');
    await shows('Publish', text);
  }
  await expect.poll(() => world.amqp.depth(queue)).toBe(2);
  expect((await world.amqp.drain(queue)).map(({ contentType, body }) => [contentType, String(body)])).toEqual([
    ['text/plain; charset=utf-8', '{"id": 7,'],
    ['application/json', 'quoted'],
  ]);
});

it('keeps the edits on a queue’s page when another key is entered', async () => {
  const reader = { name: 'reader', key: 'a-key-that-only-reads', scopes: ['read:queue/*'] };
  const CONFIG_FILE = scratchFile('config.yaml', JSON.stringify({ keys: [reader] }));
  const gateway = await world.start({
    API_KEY: 'the-admin-key',
    MANAGEMENT_URL: world.broker.managementUrl,
    CONFIG_FILE,
  });
  const queue = await world.queue();
  await sendDead(world, queue, { body: 'wrong' });
  const { page, panel, fill, press, answer, shows, enterKey } = await open(gateway, `/#/queues/${queue}`);
  await enterKey(reader.key);
  await panel('Dead letters').getByText('Edit and replay').click();
  await fill('Dead letters', { Body: 'right' });
  await press('Dead letters', 'Replay');
  await answer('Replay');
  await shows('Dead letters', '403 forbidden');
  await page.getByRole('button', { name: 'Change key' }).click();
  // The list is read once with the old caller, and again when the page has learnt the new one.
  const about = page.waitForResponse('**/v1/about');
  await enterKey('the-admin-key');
  await about;
  await page.waitForResponse('**/v1/queues?*');
  await press('Dead letters', 'Replay');
  await answer('Replay');
  await shows('Dead letters', 'Replayed: 1 message.');
  expect(await world.amqp.bodies(queue)).toEqual(['right']);
});

it('edits and replays one dead letter, but not while its JSON is broken', async () => {
  const queue = await world.queue();
  const message = { messageId: 'same', contentType: 'application/json', headers: { tenant: 3 } };
  await sendDead(world, queue, { ...message, body: '{"id": 7,' }, MARKUP);
  await sendDead(world, queue, { ...message, body: '{"id": 8}' });
  const { panel, fill, press, answer, shows, shoot } = await openQueue(queue);
  await shows('Dead letters', `on attempt 1: ${MARKUP}`);
  await panel('Dead letters').getByText('Edit and replay').first().click();
  await press('Dead letters', 'Replay');
  await shows('Dead letters', 'must be valid JSON');
  await fill('Dead letters', { Body: '{"id": 7}' });
  await shoot('queue');
  await press('Dead letters', 'Replay');
  await answer('Replay');
  await shows('Dead letters', 'Replayed: 1 message.');
  expect(await world.amqp.drain(queue)).toMatchObject([{ ...message, body: { id: 7 } }]);
  await shows('Dead letters', `1 dead letter in ${queue}.dead`);
});
