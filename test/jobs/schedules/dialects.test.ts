import { expect, it } from 'vitest';
import { query } from '../../support/postgres.js';
import { IN_A_DECADE, pathOf, save } from '../../support/schedules.js';
import { scratchFile } from '../../support/scratch.js';
import { until } from '../../support/until.js';
import { useWorld, verdict } from '../../support/world.js';

const HOURLY_BY_MISTAKE = '0 12 * * ? *';
let DATABASE_URL;
const world = useWorld({
  async env({ database, amqp }) {
    await amqp.queue('jobs');
    const schedules = [{ name: 'filed', cron: HOURLY_BY_MISTAKE, queue: 'jobs', message: { body: 1 } }];
    DATABASE_URL = await database();
    return { DATABASE_URL, CONFIG_FILE: scratchFile('config.yaml', JSON.stringify({ schedules })) };
  },
});
const put = (name, fields) => save(world.gateway, name, { queue: 'jobs', ...fields });
const UNCHANGED = {
  cron: HOURLY_BY_MISTAKE,
  description: 'At 12 minutes past the hour',
  warning: expect.stringContaining('Write "0 12 * * *"'),
};

it('refuses a new schedule in another dialect, and describes the others', async () => {
  await until(async () => (await world.gateway.get('/v1/schedules')).ok);
  const refused = await put('new', { cron: HOURLY_BY_MISTAKE });
  expect([verdict(refused), refused.body.detail]).toEqual(['400 invalid-request', UNCHANGED.warning]);
  expect((await put('quartz', { cron: '0 0 12 ? * 2-6' })).body).toMatchObject({
    description: 'At 12:00, Tuesday through Saturday',
    warning: expect.stringContaining('"MON-FRI"'),
  });
  expect((await put('once', { at: IN_A_DECADE })).body.description).toBe(`Once, at ${IN_A_DECADE}`);
});

it('keeps the times of a stored schedule in another dialect, which can still be paused and resumed', async () => {
  await until(async () => (await put('old', { cron: '0 12 * * * *' })).ok);
  const changed = (column) => `${column} = replace(${column}, '0 12 * * * *', '${HOURLY_BY_MISTAKE}')`;
  await query(DATABASE_URL, `update hopgate_schedules set ${changed('definition')}, ${changed('timing')}`);
  const { body: shown } = await world.gateway.get(pathOf('old'));
  expect(shown).toMatchObject(UNCHANGED);
  expect((await put('old', { ...shown, paused: true })).body).toMatchObject({ ...UNCHANGED, paused: true });
  expect((await put('old', shown)).body.nextRunAt).toMatch(/:12:00\.000Z$/);
});

it('keeps the times of such a schedule in the config file, and logs a warning', async () => {
  expect((await world.gateway.get(pathOf('filed'))).body).toMatchObject({
    ...UNCHANGED,
    nextRunAt: expect.stringMatching(/:12:00\.000Z$/),
  });
  expect(world.gateway.logs).toContainEqual(expect.objectContaining({ schedule: 'filed', warning: UNCHANGED.warning }));
});
