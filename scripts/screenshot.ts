// Takes the console screenshots for the docs, from a real gateway with some traffic. Run `npm test` once beforehand to
// install Chromium.
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { QUICK_STATISTICS } from '../dist/cli/local-broker/local-broker.js';
import { TestBroker } from '../test/support/broker.js';
import { launchBrowser } from '../test/support/browser.js';
import { Gateway } from '../test/support/gateway.js';
import { ownScratch, ROOT, scratchFile } from '../test/support/scratch.js';
import { range } from '../test/support/until.js';

const removeScratch = ownScratch();
const broker = await TestBroker.start({ config: QUICK_STATISTICS });
const API_KEY = 'the-key-of-the-operator';
const keyOf = (name, scope, limits) => ({ name, key: `the-key-of-the-${name}`, scopes: [scope], ...limits });
const config = {
  keys: [
    keyOf('shop', 'write:exchange/orders'),
    keyOf('workers', 'read:queue/*'),
    keyOf('importer', 'write:queue/billing', { ratePerSecond: 2 }),
  ],
};
const gateway = await Gateway.start(
  {
    AMQP_URL: broker.url(),
    MANAGEMENT_URL: broker.managementUrl,
    API_KEY,
    CONFIG_FILE: scratchFile('config.json', JSON.stringify(config)),
  },
  // This flag adds the embedded database.
  { words: ['--local-broker'] },
);
const [shop, worker, importer] = config.keys.map(({ key }) => gateway.as(key));
await gateway.put('/v1/exchanges/orders');
for (const queue of ['billing', 'emails', 'shipping'])
  await gateway.put(`/v1/queues/${queue}`, { bindings: [{ source: 'orders', routingKey: 'order.*' }] });

const browser = await launchBrowser();
const page = await browser.newPage({ viewport: { width: 1280, height: 800 } });
const panel = (name) => page.getByRole('region', { name, exact: true });
const press = (name, label) => panel(name).getByRole('button', { name: label, exact: true }).click();
/** Waits until no button is working, and scrolls to the top. */
const settle = () => sleep(1000).then(() => page.evaluate(() => scrollTo(0, 0)));
await page.goto(gateway.url);
await page.getByLabel('API key or token').fill(API_KEY);
await page.keyboard.press('Enter');
await panel('Live tail').getByLabel('Name').fill('orders');
await press('Live tail', 'Start');

let id = 1000;
for (const step of range(160)) {
  const messages = range(Math.round(24 + 18 * Math.sin(step / 12))).map(() => ({
    routingKey: 'order.created',
    body: { id: ++id, total: (id % 90) + 9.5 },
  }));
  await shop.post('/v1/exchanges/orders/publish/batch', { messages });
  await importer.publish('billing', { body: { id: ++id } });
  for (const [queue, max] of Object.entries({ billing: 26, emails: 22, shipping: 16 }))
    await worker.pull(queue, { max, waitMs: 0, autoAck: true });
  if (step === 0)
    await gateway.settle(
      'retry',
      'emails',
      await gateway.publish('emails', { body: { to: 'nobody@example.com' } }).then(() => gateway.pull('emails')),
      { maxAttempts: 1, reason: 'No such mailbox' },
    );
  await sleep(250);
}

await panel('Publish').getByLabel('To', { exact: true }).selectOption('Exchange');
for (const [label, value] of Object.entries({ Name: 'orders', 'Routing key': 'order.paid', Body: '{"id": 7}' }))
  await panel('Publish').getByLabel(label).fill(value);
await press('Publish', 'Publish');
await panel('Pull').getByLabel('Queue').fill('shipping');
await press('Pull', 'Pull');
await panel('Dead letters').getByText('1 dead').waitFor();
await settle();
await page.screenshot({ path: join(ROOT, 'docs/images/console.png'), fullPage: true, caret: 'initial' });

await panel('Queues').getByRole('link', { name: 'emails', exact: true }).click();
await press('emails', 'Pause');
await panel('emails').getByRole('button', { name: 'Resume' }).waitFor();
await press('Messages', 'Peek');
await panel('Dead letters').getByText('Edit and replay').click();
await settle();
await page.screenshot({
  path: join(ROOT, 'docs/images/console-queue.png'),
  clip: { x: 0, y: 0, width: 1280, height: 1085 },
  fullPage: true,
  caret: 'initial',
});

await Promise.all([browser.close(), gateway.kill(), broker.stop()]);
removeScratch();
