import { readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, it } from 'vitest';
import { ROOT } from '../../support/scratch.js';
import { useWorld } from '../../support/world.js';
import { useConsole, withEverything } from './page.js';

const VIEWPORT = '<meta name="viewport" content="width=device-width, initial-scale=1"';
// Rendering every route takes two minutes on a busy machine.
const HANG_MS = 400_000;
const nameOf = (id) => id.split('-').at(-1);
// A real click waits for Swagger UI's animations.
const press = (control) => control.dispatchEvent('click');
const world = useWorld({ env: false, ownBroker: {} });
const open = useConsole(world);

it(
  'has a first example for every route that works on a new broker, in the order of the page',
  async () => {
    const secrets = { API_KEY: 'the-admin-key', TOKEN_SECRET: '5f1c9e0a7b3d48e6a2c4f8091b7d3e65' };
    const gateway = await world.start({
      ...(await withEverything(world)),
      ...secrets,
      AMQP_URL: world.broker.url('%2f'),
    });
    const { page } = await open(gateway, '/docs');
    await page.locator('.opblock').first().waitFor();
    await page.evaluate((key) => window.ui.preauthorizeApiKey('bearer', key), secrets.API_KEY);
    const ids = await page.locator('.opblock').evaluateAll((all) => all.map(({ id }) => id));
    const pullRequest = async () => {
      for (;;) for (const delivery of await gateway.pull('jobs')) if (delivery.replyTo) return delivery;
    };
    const failures = {};
    for (const id of ids) {
      const [operation, name] = [page.locator(`[id="${id}"]`), nameOf(id)];
      await press(operation.locator('.opblock-summary-control'));
      await press(operation.locator('.try-out__btn'));
      // No example can contain a receipt, so the test pastes one, as the description tells the user to.
      if (name === 'reply') {
        void gateway.post('/v1/queues/jobs/request', { body: 1, timeoutMs: 60_000 }).catch(() => {});
        const body = operation.locator('textarea');
        await body.fill((await body.inputValue()).replace('the receipt of the request', (await pullRequest()).receipt));
      }
      const [response] = await Promise.all([
        page.waitForResponse((each) => each.request().resourceType() === 'fetch'),
        press(operation.locator('.execute')),
        name.startsWith('requestVia') &&
          pullRequest().then(({ receipt }) => gateway.post('/v1/queues/jobs/reply', { receipt, message: { body: 1 } })),
      ]);
      if (response.status() !== 200) failures[name] = (await response.json()).code ?? (await response.text());
      // An open event stream would keep the messages that the later examples need.
      await page.evaluate(() => window.stop());
      await press(operation.locator('.opblock-summary-control'));
    }
    const { paths } = (await gateway.get('/openapi.json')).body;
    expect(new Set(ids.map(nameOf)).size).toBe(Object.values(paths).flatMap(Object.keys).length);
    // Only a configured sender can sign a call to an incoming webhook.
    expect(failures).toEqual({ receiveWebhook: 'route-not-found' });
  },
  HANG_MS,
);

it('has a viewport tag in Swagger UI and in every example page', async () => {
  const gateway = await world.start();
  for (const path of ['/', '/docs', '/docs/', '/docs/index.html'])
    expect((await gateway.get(path)).text, path).toContain(VIEWPORT);
  const pages = readdirSync(join(ROOT, 'examples'), { recursive: true }).filter((file) => file.endsWith('.html'));
  expect(pages.length).toBeGreaterThan(0);
  for (const file of pages) expect(readFileSync(join(ROOT, 'examples', file), 'utf8'), file).toContain(VIEWPORT);
});
