import { expect, it } from 'vitest';
import { IN_A_DECADE, pathOf, save } from '../../support/schedules.js';
import { unique, useWorld, verdict } from '../../support/world.js';
import { MARKUP, useConsole, withEverything } from './page.js';

const [NEW, CHANGE] = ['New schedule', 'Change the schedule'];
const YEARLY = { cron: '0 3 1 1 *', message: { body: { n: 1 }, headers: { tenant: 3 }, priority: 5 } };
const world = useWorld({ env: withEverything });
const open = useConsole(world);
const IN_NEW_YORK = { locale: 'en-GB', timezoneId: 'America/New_York' };
const openSchedule = (name = '', gateway = world.gateway) =>
  open(gateway, `/#/schedules${name && `/${encodeURIComponent(name)}`}`, IN_NEW_YORK);
const stored = async (name) => (await world.gateway.get(pathOf(name))).body;

async function yearly() {
  const [name, queue] = [unique('s'), await world.queue()];
  await save(world.gateway, name, { ...YEARLY, queue });
  return { name, queue };
}

it('previews a schedule in its time zone, saves it, runs it once for a double click, and deletes it', async () => {
  const [queue, name] = [await world.queue(), `a/${MARKUP}`];
  const { page, button, fill, shows, press, answer, shoot } = await openSchedule();
  const preview = () => page.getByRole('list', { name: 'Next times' }).getByRole('listitem').allTextContents();
  await fill(NEW, { Cron: '61 * * * *' });
  await expect.poll(preview).toEqual([expect.stringContaining('61')]);
  await fill(NEW, { Cron: '30 2 1 1 *', Name: name, 'Time zone': 'Asia/Kolkata', Target: queue, Body: '{"id": 7,' });
  await press(NEW, 'Save');
  await shows(NEW, 'The body must be valid JSON');
  expect((await stored(name)).code).toBe('schedule-not-found');
  await fill(NEW, { Body: '{"n": 9007199254740993}' });
  const times = await preview();
  await press(NEW, 'Save');
  await shows(CHANGE, 'Saved.');
  const year = new Date((await stored(name)).nextRunAt).getUTCFullYear() + 1;
  expect(times).toEqual([0, 1, 2].map((n) => `1 Jan ${year + n}, 02:30:00 GMT+5:30`));

  await page.reload();
  await button(name, 'Run now').dblclick();
  await shows(name, 'It ran: published.');
  const deliveries = await world.gateway.post(`/v1/queues/${queue}/pull`, { max: 10 });
  expect([deliveries.body.messages.length, deliveries.text]).toEqual([1, expect.stringContaining('9007199254740993')]);
  await world.gateway.settle('retry', queue, deliveries.body.messages, { maxAttempts: 1, reason: MARKUP });
  await shows(name, 'failed');
  await shoot('schedules');
  await press(name, 'Delete');
  await answer('Delete');
  await shows('Schedules', `Deleted ${name}.`);
  expect([(await stored(name)).code, await world.amqp.depth(queue)]).toEqual(['schedule-not-found', 0]);
});

it('asks before it resumes a one-off whose time has passed', async () => {
  const [name, queue] = [unique('s'), await world.queue()];
  await save(world.gateway, name, { queue, at: '2020-01-01T00:00:00Z', paused: true, message: { body: 1 } });
  const { press, dialog, answer } = await openSchedule(name);
  await press(name, 'Resume');
  expect([await dialog.innerText(), (await stored(name)).paused]).toEqual([
    expect.stringContaining('has passed'),
    true,
  ]);
  await answer('Resume');
  await expect.poll(() => world.amqp.depth(queue)).toBe(1);
});

it('pages through the schedules whose names begin with a text', async () => {
  const [prefix, queue] = [unique('paged'), await world.queue()];
  for (let n = 100; n <= 150; n++) await save(world.gateway, `${prefix}-${n}`, { ...YEARLY, queue });
  world.later(async () => {
    for (let n = 100; n <= 150; n++) await world.gateway.delete(pathOf(`${prefix}-${n}`));
  });
  const { panel, fill, press } = await openSchedule();
  const names = () => panel('Schedules').getByRole('link').allTextContents();
  await fill('Schedules', { 'Name begins': prefix });
  await expect.poll(async () => (await names()).filter((name) => name.startsWith(prefix))).toHaveLength(50);
  await press('Schedules', 'Next page');
  await expect.poll(names).toEqual([`${prefix}-150`]);
  await press('Schedules', 'First page');
  await expect.poll(names).toContain(`${prefix}-100`);
});

it('does not replace a schedule with a new or renamed one of the same name', async () => {
  const [taken, other] = [await yearly(), await yearly()];
  await world.gateway.post(pathOf(taken.name, '/pause'));
  const before = [await stored(taken.name), await stored(other.name)];
  const { fill, press, shows, follow, answer } = await openSchedule();
  await fill(NEW, { Name: taken.name, Target: other.queue });
  await press(NEW, 'Save');
  await shows(NEW, '412 schedule-exists');
  await follow('Schedules', other.name);
  await fill(CHANGE, { Name: taken.name });
  await press(CHANGE, 'Save');
  await answer('Rename');
  await shows(CHANGE, '412 schedule-exists');
  expect([await stored(taken.name), await stored(other.name)]).toEqual(before);
});

it('renames a schedule with all of its fields, and deletes the old one', async () => {
  const { name } = await yearly();
  const before = await stored(name);
  const { fill, press, shows, answer } = await openSchedule(name);
  await fill(CHANGE, { Name: `${name}-renamed` });
  await press(CHANGE, 'Save');
  await answer('Rename');
  await shows(CHANGE, `Renamed from ${name}.`);
  expect(await stored(`${name}-renamed`)).toEqual({ ...before, name: `${name}-renamed` });
  expect(verdict(await world.gateway.get(pathOf(name)))).toBe('404 schedule-not-found');
});

it('does not resume a schedule that was paused elsewhere, and keeps changes that were made there', async () => {
  const { name, queue } = await yearly();
  const { page, fill, press, shows, button } = await openSchedule(name);
  await fill(CHANGE, { Cron: '0 4 1 1 *' });
  // The page must not learn of the pause before the click.
  const isPoll = (url) => url.pathname === pathOf(name);
  const before = await stored(name);
  await page.route(isPoll, (route) => route.fulfill({ json: before }));
  await save(world.gateway, name, { ...YEARLY, queue, catchUp: 'none', paused: true });
  await press(name, 'Pause');
  await shows(name, 'Paused.');
  await page.unroute(isPoll);
  await press(CHANGE, 'Save');
  await shows(CHANGE, 'Saved. It is still paused.');
  expect(await stored(name)).toMatchObject({ ...YEARLY, cron: '0 4 1 1 *', catchUp: 'none', paused: true });
  await button(name, 'Resume').waitFor();
});

it('pauses a schedule whose queue is gone, and keeps unsaved edits through a pause, a new key and a visit elsewhere', async () => {
  const gateway = await world.start({ ...(await withEverything(world)), API_KEY: 'the-admin-key' });
  const [name, queue] = [unique('s'), await world.queue()];
  await save(gateway, name, { ...YEARLY, queue });
  await world.amqp.deleteQueue(queue);
  const { page, field, fill, press, shows, enterKey, go } = await openSchedule(name, gateway);
  await enterKey('the-admin-key');
  await fill(CHANGE, { Body: '"unsaved"' });
  await press(name, 'Pause');
  await shows('Schedules', 'paused');
  await page.getByRole('button', { name: 'Change key' }).click();
  await enterKey('a-wrong-key');
  await page.getByText('That key was refused.').waitFor();
  await enterKey('the-admin-key');
  await shows(CHANGE, 'There are unsaved edits.');
  await go('#/');
  await shows('Publish', 'Publish');
  await page.goBack();
  expect(await field(CHANGE, 'Body').inputValue()).toBe('"unsaved"');
  expect((await gateway.get(pathOf(name))).body).toMatchObject({ paused: true, message: YEARLY.message });
});

it('keeps the time zone of a one-off, and asks before it saves a time in the past', async () => {
  const [name, queue] = [unique('s'), await world.queue()];
  const { page, panel, field, dialog, fill, press, shows, answer } = await openSchedule();
  await fill(NEW, { Name: name, Runs: 'Once', 'Time zone': 'Europe/Berlin', Target: queue });
  await panel(NEW).getByLabel('At', { exact: true }).fill('2040-07-01T09:00');
  await press(NEW, 'Save');
  await shows(CHANGE, 'Saved.');
  await page.reload();
  const at = panel(CHANGE).getByLabel('At', { exact: true });
  expect([await at.inputValue(), await field(CHANGE, 'Time zone').inputValue(), (await stored(name)).at]).toEqual([
    '2040-07-01T09:00',
    'Europe/Berlin',
    '2040-07-01T07:00:00.000Z',
  ]);

  await at.fill('2020-07-01T09:00');
  await shows(CHANGE, 'is in the past');
  await press(CHANGE, 'Save');
  expect(await dialog.innerText()).toContain('will be published immediately');
  await answer('Go back');
  expect((await stored(name)).at).toBe('2040-07-01T07:00:00.000Z');
  await press(CHANGE, 'Save');
  await answer('Save anyway');
  await shows(name, 'published');

  // A one-off that has run does not run again under a new name.
  await fill(CHANGE, { Name: `${name}-renamed` });
  await press(CHANGE, 'Save');
  await answer('Rename');
  await shows(CHANGE, 'It stays paused, because it has already run.');
  expect(await world.amqp.depth(queue)).toBe(1);
});

it('shows a schedule that was opened during an outage once the outage ends', async () => {
  const [name, queue] = [unique('s'), await world.queue()];
  await save(world.gateway, name, { at: IN_A_DECADE, queue });
  const { page, field, shows, go } = await openSchedule();
  await shows('Schedules', name);
  await page.context().setOffline(true);
  await go(`#/schedules/${name}`);
  await page.getByText('Gateway not answering').waitFor();
  await shows(name, 'not answering');
  await page.context().setOffline(false);
  expect(await field(CHANGE, 'Target').inputValue()).toBe(queue);
});
