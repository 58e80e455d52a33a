import { execFile } from 'node:child_process';
import { readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { promisify } from 'node:util';
import { expect } from 'vitest';
import { MAIN } from './gateway.js';
import { ROOT } from './scratch.js';

export const PAGES = [
  'README.md',
  ...readdirSync(join(ROOT, 'docs'), { recursive: true })
    .filter((file) => file.endsWith('.md'))
    .map((file) => `docs/${file}`),
];

export const read = (page) => readFileSync(join(ROOT, page), 'utf8');
export const blocks = (page, language) =>
  [...read(page).matchAll(new RegExp(`^\`\`\`${language}\\n(.*?)^\`\`\``, 'gms'))].map(([, code]) => code);

// The examples in the docs listen for only a second or two, so a busy machine can miss the message. This function
// listens until the first message instead. On an exchange it stops at `ready`, because the examples publish nothing
// there.
const LISTEN = `listen() {
  local last='^data: {"'
  [[ $1 == */exchanges/* ]] && last='^event: ready'
  sed "/$last/q" < <(exec curl -sN -m 60 "$@")
  kill $!
}`;

const COMMAND = `hopgate() { node '${MAIN}' "$@" || exit; }`;

/**
 * Runs shell lines from the docs and returns their output. Only the port and the timeouts are changed. The test fails
 * if any line prints a problem response, or if `hopgate` fails.
 */
export async function runLines(lines, { port }, variables = {}) {
  const typed = lines
    .replaceAll('localhost:3000', `localhost:${port}`)
    .replaceAll('npx hopgate', 'hopgate')
    .replaceAll(/curl -sN -m \d+/g, 'listen')
    .replaceAll(/"timeoutMs": \d+/g, '"timeoutMs": 60000');
  const script = `${LISTEN}\n${COMMAND}\n${typed}\nwait`;
  const { stdout } = await promisify(execFile)('bash', ['-c', script], {
    env: { PATH: process.env.PATH, HOPGATE_URL: `http://localhost:${port}`, ...variables },
  });
  expect(stdout).not.toContain('urn:hopgate:problem');
  return stdout;
}
