import { setTimeout as sleep } from 'node:timers/promises';
import { residentBytes } from '../../test/support/memory.js';
import { addDatabase, Postgres, query } from '../../test/support/postgres.js';
import { IN_A_DECADE, inMs, tickOf } from '../../test/support/schedules.js';
import { inParallel, range, until } from '../../test/support/until.js';
import { ratiosOf } from '../compare.js';
import { against, figure, interleave, median, now, percentile, spread, table } from '../figures.js';
import { bodyOf } from '../stage.js';

const CALLS = 300;
const BURST = 10_000;

const put = (gateway, name, at, queue) =>
  gateway.fast(`/v1/schedules/${name}`, { at, queue, message: { body: bodyOf() } }, undefined, 'PUT');

/**
 * Starts a gateway on a database with `count` one-off schedules. One is saved through the API, and the rest are copies
 * of its row.
 */
async function withWaiting(stage, postgres, count) {
  const url = await addDatabase(postgres.url);
  const gateway = await stage.startGateway({ DATABASE_URL: url });
  await put(gateway, 'model', IN_A_DECADE, 'scheduled');
  await query(
    url,
    `insert into hopgate_schedules (id, vhost, name, timing, definition, message, once, paused, due_at, try_at)
     select gen_random_uuid(), vhost, md5(n::text), timing, definition, message, once, paused, due_at + n * interval '1 s', try_at + n * interval '1 s'
     from hopgate_schedules, generate_series(2, $1::int) as n`,
    [count],
  );
  for (const statement of ['vacuum analyze', 'checkpoint']) await query(url, statement);
  return { gateway, url };
}

/** Returns the median time of sequential calls. The names are random, so they are spread among the stored schedules. */
async function timeCalls(gateway) {
  const names = range(CALLS).map(() => crypto.randomUUID());
  const calls = {
    create: (name) => put(gateway, name, IN_A_DECADE, 'scheduled'),
    list: (name) => gateway.fast(`/v1/schedules?limit=50&prefix=${name[0]}`, undefined, undefined, 'GET'),
    cancel: (name) => gateway.fast(`/v1/schedules/${name}`, undefined, undefined, 'DELETE'),
  };
  const medians = {};
  for (const [kind, call] of Object.entries(calls)) {
    const ms = await inParallel(names, 1, async (name) => {
      const started = now();
      const { status, body } = await call(name);
      if (status !== 200 || body.items?.length < 50) throw new Error(`${kind} gave ${JSON.stringify(body)}`);
      return now() - started;
    });
    medians[kind] = median(ms);
  }
  return medians;
}

/** Records how late each message arrives on a queue. */
async function watch(stage, queue) {
  const lateMs = new Map();
  const note = ({ properties }) => lateMs.set(properties.messageId, Date.now() - tickOf(properties));
  await stage.channel.consume(queue, (message) => message && note(message), { noAck: true });
  return lateMs;
}

async function atRest(stage, { gateway }) {
  return stage.withQueues(1, 'quorum', async ([queue]) => {
    const lateMs = await watch(stage, queue);
    for (const n of range(100)) await put(gateway, `${queue}-${n}`, inMs(1000 + 97 * n), queue);
    await until(() => lateMs.size === 100);
    return [...lateMs.values()];
  });
}

/** Saves `count` schedules through the API, and then makes them all due at the same instant. */
async function burst(stage, { gateway, url }, count) {
  return stage.withQueues(1, 'quorum', async ([queue]) => {
    const lateMs = await watch(stage, queue);
    await inParallel(range(count), 32, (n) => put(gateway, `${queue}-${n}`, IN_A_DECADE, queue));
    const due = inMs(3000 + count / 10);
    await query(
      url,
      'update hopgate_schedules set due_at = $1, try_at = $1 where vhost = $2 and name like $3 and not deleted',
      [due, '/', `${queue}-%`],
    );
    if (Date.now() > Date.parse(due)) throw new Error('The burst was due before it was all in place');
    await sleep(Date.parse(due) - Date.now());
    let peak = 0;
    await until(() => ((peak = Math.max(peak, residentBytes(gateway.pid))), lateMs.size === count));
    return { lastMs: percentile(lateMs.values(), 1), peakMb: peak / 1e6 };
  });
}

export async function schedules(stage) {
  const postgres = await Postgres.start();
  stage.stops.push(() => postgres.remove());
  await stage.channel.assertQueue('scheduled');
  const [few, many] = [await withWaiting(stage, postgres, 1000), await withWaiting(stage, postgres, 1_000_000)];
  const results = await interleave(
    stage.rounds,
    [few, many].map(
      ({ gateway }) =>
        () =>
          timeCalls(gateway),
    ),
  );
  const cost = table('One call, ms', 'call', '1,000 waiting', '1,000,000 waiting', 'ratio', 'target');
  for (const kind of ['create', 'cancel', 'list']) {
    const [small, large] = results.map((runs) => runs.map((run) => ({ rate: run[kind] })));
    const ratios = ratiosOf(large, small);
    cost(
      kind,
      ...[small, large].map((runs) => spread(runs.map(({ rate }) => rate))),
      spread(ratios),
      against(2, median(ratios) <= 2),
    );
  }

  const late = await atRest(stage, many);
  const row = table('With a million waiting, to a quorum queue', 'work', 'late by, ms', 'target', 'peak memory, MB');
  row('100 at rest', spread(late), against(250, Math.max(...late) < 250), '');
  for (const count of [BURST, 5 * BURST]) {
    const runs = await inParallel(range(count === BURST ? stage.rounds : 1), 1, () => burst(stage, many, count));
    const lastMs = runs.map((run) => run.lastMs);
    const target = count === BURST ? against('5,000', Math.max(...lastMs) <= 5000) : '';
    row(`the last of ${figure(count)} due at once`, spread(lastMs), target, spread(runs.map(({ peakMb }) => peakMb)));
  }
}
