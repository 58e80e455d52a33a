import { expect, it } from 'vitest';
import { range, until } from '../../support/until.js';
import { bodiesOf, useWorld, verdict } from '../../support/world.js';

const world = useWorld({ env: false });
const HOUR = 3_600_000;
const risk = (gateway, setting) => () => gateway.metric(`hopgate_delayed_policy_risk{setting="${setting}"}`);
const warnings = ({ logs }) => logs.filter(({ msg }) => msg === 'A broker policy can lose delayed messages');

/** Creates a vhost with the given policy. A consumer on the target queue keeps that queue from expiring. */
async function under(definition, env) {
  const place = await world.ownVhost();
  await place.setPolicy(definition);
  const arrived = await place.amqp.collect(await place.amqp.queue('target'));
  const gateway = await place.start(env);
  // RabbitMQ 4.3 closes the connection of a consumer that starts while its queue is being deleted. The gateway is then
  // briefly not ready, so the publish is retried.
  const delay = (delayMs) =>
    until(async () => {
      const { status, body } = await gateway.publish('target', { body: delayMs, delayMs });
      expect(verdict({ status, body })).toMatch(/^(200|503 broker-unavailable no)$/);
      return status === 200 && body;
    });
  const expectOnTime = (sent) =>
    expect(arrived.find(({ messageId }) => messageId === sent.messageId).at).toBeGreaterThanOrEqual(
      Date.parse(sent.deliverAt),
    );
  return { ...place, gateway, arrived, delay, expectOnTime };
}

it('loses no message and sends none early under an expires policy, and logs the setting and the fix', async () => {
  const { gateway, amqp, arrived, delay, expectOnTime } = await under({ expires: 8000 });
  const [, sent] = [await delay(HOUR), await delay(12_800)];
  await until(() => arrived.length > 0);
  await expect.poll(risk(gateway, 'expires')).toBe(1);
  const [, last] = [await delay(HOUR), await delay(300)];
  await until(() => arrived.length > 1);
  expect(bodiesOf(arrived)).toEqual([12_800, 300]);
  [sent, last].forEach(expectOnTime);
  await expect.poll(() => amqp.depth('hopgate.delay.v1.15')).toBe(2);
  expect(warnings(gateway)).toMatchObject([{ setting: 'expires', fix: expect.stringContaining('set_policy') }]);
});

it('sends no message early when delay levels are deleted, and declares them again', async () => {
  const { amqp, gateway, arrived, delay, expectOnTime } = await under({ 'queue-leader-locator': 'client-local' });
  await delay(0);
  await Promise.all(['15', '11', '10', '07', '05', '04'].map((level) => amqp.deleteQueue(`hopgate.delay.v1.${level}`)));
  const [, sent] = await Promise.all([delay(HOUR), delay(1600)]);
  await until(() => arrived.length > 1);
  expectOnTime(sent);
  await expect.poll(() => amqp.depth('hopgate.delay.v1.15')).toBe(1);
  expect([bodiesOf(arrived), await risk(gateway, 'message-ttl')()]).toEqual([[0, 1600], 0]);
});

it.each([
  ['message-ttl', { 'message-ttl': 500 }],
  ['max-length', { 'max-length': 3, overflow: 'drop-head' }],
])('sends no message early under a %s policy, and detects the policy', async (setting, definition) => {
  const { gateway, arrived, delay, expectOnTime } = await under(definition);
  const sent = [];
  // The gateway detects the policy when a message leaves its queue seconds early. A slow machine can hide that, so the
  // test repeats.
  await until(async () => {
    for (const n of range(4)) sent.push(await delay(3200 + 300 * n));
    await until(() => arrived.length === sent.length);
    sent.forEach(expectOnTime);
    return (await risk(gateway, setting)()) === 1;
  });
});

it('reports every harmful setting that the management API shows, until the suggested fix is applied', async () => {
  const harmful = {
    expires: HOUR,
    'message-ttl': HOUR,
    'max-length': 1e6,
    'max-length-bytes': 1e9,
    overflow: 'drop-head',
    'delivery-limit': 5,
  };
  const { gateway, delay, setPolicy } = await under(harmful, { MANAGEMENT_URL: world.broker.managementUrl });
  const risks = () => Promise.all(Object.keys(harmful).map((setting) => risk(gateway, setting)()));
  await delay(HOUR);
  await expect.poll(risks).toEqual(Array(6).fill(1));
  expect(warnings(gateway).map(({ setting }) => setting)).toEqual(Object.keys(harmful));

  const [, priority, name, pattern, definition] = /--priority (\d+) .* (\w+) '(.*)' '(.*)'$/.exec(
    warnings(gateway)[0].fix,
  );
  await setPolicy(JSON.parse(definition), { name, pattern, priority: Number(priority) });
  await expect.poll(risks).toEqual(Array(6).fill(0));
});
