import { inParallel, range, until } from '../../test/support/until.js';
import { compare } from '../compare.js';
import { against, atRate, figure, interleave, latencies, measured, medianOf, spread, table } from '../figures.js';
import { listen, openSockets } from '../listeners.js';
import { bodyOf, publishByAmqp } from '../stage.js';
import { bindNatively, CONNECTING_USERS, connectToGateway, connectToNchan, newTopic, userPath } from '../users.js';

const USERS = 10_000;

async function brokerMemory(stage, gateway) {
  const used = async () =>
    Number(await stage.broker.evaluate('[garbage_collect(P) || P <- processes()], erlang:memory(total)'));
  const exchange = await newTopic(stage);
  const paths = range(CONNECTING_USERS + 1).map((n) => userPath(exchange, n));
  const sockets = await openSockets(gateway.url, paths.splice(0, 1));
  const before = await used();
  sockets.push(...(await openSockets(gateway.url, paths)));
  const kB = ((await used()) - before) / CONNECTING_USERS / 1000;
  for (const socket of sockets) socket.destroy();
  await stage.untilNoSubscribers();
  return { kB };
}

/** Connects users that parse their events and check that each event has their own routing key. */
async function gather(stage, gateway) {
  const exchange = await newTopic(stage);
  const crowd = { waits: [], lastAt: 0, ready: 0 };
  const onMessage = (n, { routingKey, body }) => {
    if (routingKey !== `user.${n}`) throw new Error(`user.${n} got a message for ${routingKey}`);
    crowd.lastAt = performance.now();
    crowd.waits.push(crowd.lastAt - body.at);
  };
  const responses = await inParallel(range(USERS), 100, (n) =>
    listen(gateway.url + userPath(exchange, n), onMessage.bind(null, n), (name) => (crowd.ready += name === 'ready')),
  );
  stage.stops.push(() => responses.forEach((response) => response.destroy()));
  const publish = (n) =>
    publishByAmqp(stage.channel, exchange, `user.${n % USERS}`, { ...bodyOf(232), at: performance.now() });
  crowd.deliver = (count, send) =>
    measured(gateway.pid, async () => {
      const started = performance.now();
      crowd.waits = [];
      await send(publish);
      await until(() => crowd.waits.length === count, 'every message to arrive');
      return { count, seconds: (crowd.lastAt - started) / 1000, ...latencies(crowd.waits) };
    });
  return crowd;
}

/**
 * Measures the time from when the broker accepts connections again until every user has received `ready`. Then checks
 * that every user receives a message.
 */
async function recovery(stage, crowd) {
  await stage.restartBroker(() => (crowd.ready = 0));
  const started = performance.now();
  await until(() => crowd.ready >= USERS, 'every user to be ready again', 300_000);
  const seconds = (performance.now() - started) / 1000;
  await crowd.deliver(USERS, (publish) => inParallel(range(USERS), 100, publish));
  return { seconds };
}

export async function users(stage) {
  const [gateway, nchan] = [await stage.startGateway(), await stage.startNchan()];
  await compare(stage, 'Users that connect, each to a channel of its own', [
    ['3,000 connect', () => connectToGateway(stage, gateway), 'Nchan', () => connectToNchan(stage, nchan), 0.2],
    ['3,000 connect', () => connectToGateway(stage, gateway), 'bindings alone', () => bindNatively(stage)],
  ]);
  if (!stage.work.test('10,000 users')) return;
  const rounds = async (run, count = stage.rounds) => (await interleave(count, [run]))[0];
  const of = (runs, field) => spread(runs.map((run) => run[field]));
  const row = table('A channel for each user', 'what', 'figure', 'target');
  const memory = await rounds(() => brokerMemory(stage, gateway));
  row('broker memory for each user, kB', of(memory, 'kB'), against(10, medianOf(memory, 'kB') <= 10));

  const crowd = await gather(stage, gateway);
  const flat = await rounds(() => crowd.deliver(30_000, (publish) => inParallel(range(30_000), 100, publish)));
  row('delivery to 10,000 users, msg/s', of(flat, 'rate'), '');
  row('its CPU, µs/msg', figure(medianOf(flat, 'cpu')), '');
  const count = 1000 * stage.seconds;
  const paced = await rounds(() => crowd.deliver(count, (publish) => atRate(1000, count, publish)));
  row('p50 / p99 at 1,000 msg/s, ms', ['p50', 'p99'].map((at) => figure(medianOf(paced, at))).join(' / '), '');
  row('all ready again after a broker restart, s', of(await rounds(() => recovery(stage, crowd), 3), 'seconds'), '');
}
