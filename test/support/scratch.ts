import { mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';

export const ROOT = fileURLToPath(new URL('../..', import.meta.url));

/** Creates a temporary folder. Under the test runner, its parent folder is removed after the run. */
export function scratchFolder() {
  return mkdtempSync(join(process.env.HOPGATE_SCRATCH ?? tmpdir(), 'hopgate-'));
}

export function scratchFile(name, content) {
  const path = join(scratchFolder(), name);
  writeFileSync(path, content);
  return path;
}

/** Creates the parent folder for all scratch files of this process and its children. Returns its cleanup function. */
export function ownScratch() {
  const folder = (process.env.HOPGATE_SCRATCH = scratchFolder());
  return () => rmSync(folder, { recursive: true, force: true, maxRetries: 5 });
}
