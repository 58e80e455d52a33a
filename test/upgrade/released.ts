import { join } from 'node:path';
import { installHopgate } from '../support/releases.js';

/** Every commit that counts as a release. Anything that works with one of them must work with the current code. */
export const RELEASES = ['9899675', '1eafd19'].map((commit) => {
  const folder = installHopgate(commit);
  return { commit, folder, command: [process.execPath, join(folder, 'dist/main.js')] };
});
