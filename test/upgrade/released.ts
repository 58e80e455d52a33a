import { join } from 'node:path';
import { installHopgate } from '../support/releases.js';

/** Every commit that counts as released. What works with one of them must work with today's code. */
export const RELEASES = ['9899675', '1eafd19'].map((commit) => {
  const folder = installHopgate(commit);
  return { commit, folder, command: [process.execPath, join(folder, 'dist/main.js')] };
});
