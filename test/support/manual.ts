import { execFile } from 'node:child_process';
import { readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { promisify } from 'node:util';
import { expect } from 'vitest';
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

// The docs listen for a second or two, which a busy machine can miss. This listens until the first message, or until
// `ready` on an exchange, where the docs publish none.
const LISTEN = `listen() {
  local last='^data: {"'
  [[ $1 == */exchanges/* ]] && last='^event: ready'
  sed "/$last/q" < <(exec curl -sN -m 60 "$@")
  kill $!
}`;

/** Runs shell lines as typed, but for the port and how long they wait, and returns what they print. None may fail. */
export async function runLines(lines, { port }, variables = {}) {
  const typed = lines
    .replaceAll('localhost:3000', `localhost:${port}`)
    .replaceAll(/curl -sN -m \d+/g, 'listen')
    .replaceAll(/"timeoutMs": \d+/g, '"timeoutMs": 60000');
  const script = `${LISTEN}\n${typed}\nwait`;
  const { stdout } = await promisify(execFile)('bash', ['-c', script], {
    env: { PATH: process.env.PATH, ...variables },
  });
  expect(stdout).not.toContain('urn:hopgate:problem');
  return stdout;
}
