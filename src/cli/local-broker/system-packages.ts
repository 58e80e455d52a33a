import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { existsSync } from 'node:fs';
import { delimiter, join } from 'node:path';
import { StartError } from '../../core/problem/start-error.js';

/** Looks in `preferred` folders, then on the PATH. */
export function findProgram(name: string, preferred: string[] = []): string | undefined {
  const folders = [...preferred, ...(process.env.PATH ?? '').split(delimiter).filter(Boolean)];
  return folders.map((folder) => join(folder, name)).find((path) => existsSync(path));
}

/** Installs Debian packages, through sudo if this is not root. */
export async function installDebianPackages(packages: string[]): Promise<void> {
  const names = packages.join(' ');
  const sudo = process.getuid?.() === 0 ? [] : ['sudo'];
  const manual = `Run: ${[...sudo, 'apt-get install', names].join(' ')}`;
  if (![...sudo, 'apt-get'].every((program) => findProgram(program))) {
    throw new StartError(`${names} is missing and cannot be installed from here. ${manual}`);
  }
  console.error(`Installing Debian's ${names} with apt-get${sudo.length ? ', through sudo' : ''}.`);
  const aptGet = async (...words: string[]): Promise<number | null> => {
    const [program = '', ...rest] = [...sudo, 'env', 'DEBIAN_FRONTEND=noninteractive', 'apt-get', '-qq', ...words];
    const child = spawn(program, rest, { stdio: ['inherit', 'ignore', 'inherit'] });
    await once(child, 'exit');
    return child.exitCode;
  };
  await aptGet('update');
  if ((await aptGet('install', '-y', '--no-install-recommends', ...packages)) !== 0) {
    throw new StartError(`apt-get could not install ${names}. ${manual}`);
  }
}
