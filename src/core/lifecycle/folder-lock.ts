import { execFileSync } from 'node:child_process';
import { hash } from 'node:crypto';
import { existsSync, mkdirSync, readdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { pause } from './waiting.js';

const ATTEMPTS = 6;
const MAX_BACKOFF_MS = 100;

interface ProcessInfo {
  /** Differs between two processes that have had the same id. */
  started: string;
  /** Undefined on a system that cannot report it. */
  command?: string;
}

function inspect(pid: number): ProcessInfo | undefined {
  try {
    if (process.platform === 'linux') {
      const read = (path: string): string => readFileSync(`/proc/${path}`, 'utf8');
      // After the program's name, the first field is the state and the twentieth is the start time since boot.
      const fields = read(`${pid}/stat`)
        .replace(/^.*\) /s, '')
        .split(' ');
      if (fields[0] === 'Z') return undefined;
      return { started: `${read('sys/kernel/random/boot_id')} ${fields[19]}`, command: read(`${pid}/cmdline`) };
    }
    process.kill(pid, 0);
    if (process.platform === 'win32') return { started: '' };
    const ps = (column: string): string =>
      execFileSync('/bin/ps', ['-ww', '-o', `${column}=`, '-p', String(pid)], { encoding: 'utf8', env: { TZ: 'UTC' } });
    return { started: ps('lstart'), command: ps('command') };
  } catch {
    return undefined;
  }
}

/** Returns undefined if the process is not running. */
function claimOf(pid: number): string | undefined {
  const info = inspect(pid);
  return info && `${pid}-${hash('sha1', info.started).slice(0, 12)}`;
}

/** Returns the process id in a file, if that process is running and its command line contains `word`. */
export function processIn(pidFile: string, word: string): number | undefined {
  const pid = existsSync(pidFile) ? Number(readFileSync(pidFile, 'utf8')) : 0;
  const info = pid > 0 && pid !== process.pid ? inspect(pid) : undefined;
  return info && (info.command?.includes(word) ?? true) ? pid : undefined;
}

/**
 * Takes a lock that ends with this process, and returns the function that releases it. Node has no file locks, so each
 * process first writes a claim and then looks for the claims of other running processes. Of two that start together,
 * at least one therefore sees the other.
 * @param folder holds the claims, and nothing else
 */
export async function lockFolder(folder: string, inUse: (pid: number) => Error): Promise<() => void> {
  mkdirSync(folder, { recursive: true, mode: 0o700 });
  const own = claimOf(process.pid) ?? String(process.pid);
  const remove = (claim: string): void => rmSync(join(folder, claim), { force: true });
  for (let attempt = 1; ; attempt++) {
    writeFileSync(join(folder, own), '');
    const others = readdirSync(folder).filter((claim) => claim !== own);
    const rival = others.find((claim) => claim === claimOf(parseInt(claim)));
    if (rival === undefined) {
      others.forEach(remove);
      return () => remove(own);
    }
    remove(own);
    if (attempt === ATTEMPTS) throw inUse(parseInt(rival));
    // The rival may have seen this claim and withdrawn too.
    await pause(Math.random() * MAX_BACKOFF_MS);
  }
}
