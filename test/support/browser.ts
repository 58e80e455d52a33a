import { mkdirSync } from 'node:fs';
import { join } from 'node:path';
import { chromium } from 'playwright-core';
import { pathOf } from './programs.js';
import { ROOT } from './scratch.js';

export const launchBrowser = () =>
  chromium.launch({ executablePath: pathOf('chromium'), args: ['--disable-gpu', '--disable-quic'] });

/** Saves a screenshot in test/.output for manual inspection. */
export function screenshot(page, name) {
  mkdirSync(join(ROOT, 'test/.output'), { recursive: true });
  return page.screenshot({ path: join(ROOT, 'test/.output', `${name}.png`), fullPage: true, caret: 'initial' });
}
