import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { existsSync } from 'node:fs';
import { delimiter, join } from 'node:path';
import { StartError } from '../../core/problem/start-error.js';

/** Searches the `preferred` folders, and then the PATH. */
export function findProgram(name: string, preferred: string[] = []): string | undefined {
  const folders = [...preferred, ...(process.env.PATH ?? '').split(delimiter).filter(Boolean)];
  return folders.map((folder) => join(folder, name)).find((path) => existsSync(path));
}

/** Installs Debian packages. It uses sudo unless the process runs as root. */
export async function installDebianPackages(packages: string[]): Promise<void> {
  const names = packages.join(' ');
  const sudo = process.getuid?.() === 0 ? [] : ['sudo'];
  const manualStep = `Run: ${[...sudo, 'apt-get install', names].join(' ')}`;
  if (![...sudo, 'apt-get'].every((program) => findProgram(program))) {
    throw new StartError(`${names} is missing and cannot be installed automatically. ${manualStep}`);
  }
  console.error(`Installing Debian's ${names} with apt-get${sudo.length ? ', through sudo' : ''}.`);
  const aptGet = async (...args: string[]): Promise<number | null> => {
    const [program = '', ...rest] = [...sudo, 'env', 'DEBIAN_FRONTEND=noninteractive', 'apt-get', '-qq', ...args];
    const child = spawn(program, rest, { stdio: ['inherit', 'ignore', 'inherit'] });
    await once(child, 'exit');
    return child.exitCode;
  };
  await aptGet('update');
  if ((await aptGet('install', '-y', '--no-install-recommends', ...packages)) !== 0) {
    throw new StartError(`apt-get could not install ${names}. ${manualStep}`);
  }
}
