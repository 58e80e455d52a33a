import { execFile } from 'node:child_process';
import { existsSync } from 'node:fs';
import { resolve } from 'node:path';
import { StartError } from '../../core/problem/start-error.js';
import { findProgram, installDebianPackages } from './system-packages.js';

// A minor version, since a data folder cannot skip one.
export const DOCKER_IMAGE = 'rabbitmq:4.3-management';

// Debian's script on the PATH switches to the system's rabbitmq user, so the real one behind it comes first.
const KNOWN_FOLDERS = ['/usr/lib/rabbitmq/bin', '/opt/homebrew/opt/rabbitmq/sbin', '/usr/local/opt/rabbitmq/sbin'];

export type Runtime = { kind: 'installed'; server: string } | { kind: 'docker' };

function chosen(folder: string): Runtime {
  const server = resolve(folder, 'rabbitmq-server');
  if (!existsSync(server))
    throw new StartError(`RABBITMQ_SBIN must be a folder with rabbitmq-server: ${server} is missing.`);
  return { kind: 'installed', server };
}

function installed(): Runtime | undefined {
  if (process.env.RABBITMQ_SBIN) return chosen(process.env.RABBITMQ_SBIN);
  const server = process.platform === 'win32' ? undefined : findProgram('rabbitmq-server', KNOWN_FOLDERS);
  return server ? { kind: 'installed', server } : undefined;
}

function dockerIsRunning(): Promise<boolean> {
  return new Promise((resolve) => execFile('docker', ['info'], { timeout: 10_000 }, (error) => resolve(!error)));
}

/** Finds a way to run RabbitMQ, installing it as a last resort. No step blocks, so signals are still handled. */
export async function findRuntime(allowDocker: boolean): Promise<Runtime> {
  const found = installed();
  if (found) return found;
  if (allowDocker && process.platform !== 'win32' && (await dockerIsRunning())) return { kind: 'docker' };
  if (findProgram('apt-get')) {
    await installDebianPackages(['rabbitmq-server']);
    console.error('The package may also enable a system-wide rabbitmq-server service. Hopgate does not use it.');
  }
  const command =
    process.platform === 'darwin'
      ? 'Run: brew install rabbitmq'
      : `Run: docker run -d -p 127.0.0.1:5672:5672 ${DOCKER_IMAGE}, then set AMQP_URL=amqp://localhost`;
  const runtime = installed();
  if (!runtime) throw new StartError(`There is no RabbitMQ on this machine. ${command}`);
  return runtime;
}
