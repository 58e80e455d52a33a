import { beforeAll, expect } from 'vitest';
import { launchBrowser, screenshot } from '../../support/browser.js';

export const MARKUP = '<img src=x onerror=alert(1)>';

/** Drives the console as a user does, by the names of its panels, fields and buttons. */
function drive(page) {
  const panel = (name) => page.getByRole('region', { name, exact: true });
  const button = (name, label) => panel(name).getByRole('button', { name: label, exact: true });
  const field = (name, label) =>
    ['textbox', 'combobox', 'spinbutton', 'searchbox']
      .map((role) => panel(name).getByRole(role, { name: label, exact: true }))
      .reduce((one, other) => one.or(other));
  const textOf = async (name) => (await panel(name).innerText()).replace(/\s+/g, ' ');
  const dialog = page.getByRole('dialog');
  return {
    page,
    panel,
    button,
    field,
    textOf,
    dialog,
    shows: (name, text) => expect.poll(() => textOf(name)).toContain(text),
    press: (name, label) => button(name, label).first().click(),
    answer: (label) => dialog.getByRole('button', { name: label, exact: true }).click(),
    follow: (name, label) => panel(name).getByRole('link', { name: label, exact: true }).click(),
    go: (hash) => page.evaluate((to) => (location.hash = to), hash),
    titles: () => page.getByRole('heading', { level: 2 }).allTextContents(),

    async fill(name, values) {
      for (const [label, value] of Object.entries(values)) {
        const control = field(name, label);
        const isSelect = (await control.evaluate(({ tagName }) => tagName)) === 'SELECT';
        await (isSelect ? control.selectOption({ label: value }) : control.fill(value));
      }
    },

    async enterKey(key) {
      await page.getByLabel('API key or token').fill(key);
      await page.keyboard.press('Enter');
    },

    /** Presses Tab until the control with this label has the focus. */
    async tabTo(label) {
      const focused = () =>
        page.evaluate(() => {
          const { activeElement: control } = document;
          return control.ariaDisabled === 'true' ? '' : (control.labels?.[0] ?? control).textContent;
        });
      await expect.poll(async () => (await page.keyboard.press('Tab'), focused()), { interval: 1 }).toBe(label);
    },

    /** Checks that nothing overflows at two widths, and saves screenshots in light and dark. */
    async shoot(name) {
      for (const [width, colorScheme] of [
        [360, 'dark'],
        [1280, 'light'],
      ]) {
        await page.setViewportSize({ width, height: 900 });
        await page.emulateMedia({ colorScheme });
        expect(await page.evaluate(() => document.documentElement.scrollWidth), name).toBe(width);
        await screenshot(page, `${name}-${width}`);
      }
    },
  };
}

/**
 * Returns a function that opens a page. The test fails if the page throws, logs an error other than a failed request,
 * turns text into markup, or sends a request to another origin.
 */
export function useConsole(world) {
  let browser;
  beforeAll(async () => {
    browser = await launchBrowser();
    world.later(() => browser.close());
  });
  return async (gateway, path = '/', options = {}) => {
    const page = await browser.newPage({ viewport: { width: 1280, height: 900 }, ...options });
    const faults = [];
    page.on('pageerror', ({ message }) => faults.push(message));
    page.on('console', (line) => {
      if (line.type() === 'error' && !line.text().startsWith('Failed to load resource')) faults.push(line.text());
    });
    page.on('request', (request) => request.url().startsWith(gateway.url) || faults.push(request.url()));
    world.later(async () => {
      const injected = await page.locator('img[src=x]').count();
      await page.close();
      expect([faults, injected]).toEqual([[], 0]);
    });
    await page.goto(gateway.url + path);
    return drive(page);
  };
}

/** Makes a dead letter as a worker does. */
export async function sendDead({ gateway }, queue, message, reason = 'It failed') {
  await gateway.publish(queue, message);
  await gateway.settle('retry', queue, await gateway.pull(queue), { maxAttempts: 1, reason });
}

export const withEverything = async ({ broker, database }) => ({
  MANAGEMENT_URL: broker.managementUrl,
  DATABASE_URL: await database(),
});
