import { execFile } from 'node:child_process';
import { existsSync } from 'node:fs';
import { resolve } from 'node:path';
import { StartError } from '../../core/problem/start-error.js';
import { findProgram, installDebianPackages } from './system-packages.js';

// The minor version is pinned because RabbitMQ cannot upgrade a data folder across more than one minor version.
export const DOCKER_IMAGE = 'rabbitmq:4.3-management';

// These folders are searched before the PATH, where Debian has a wrapper that switches to the system's rabbitmq user.
const KNOWN_FOLDERS = ['/usr/lib/rabbitmq/bin', '/opt/homebrew/opt/rabbitmq/sbin', '/usr/local/opt/rabbitmq/sbin'];

export type Runtime = { kind: 'installed'; server: string } | { kind: 'docker' };

function runtimeInFolder(folder: string): Runtime {
  const server = resolve(folder, 'rabbitmq-server');
  if (!existsSync(server))
    throw new StartError(`RABBITMQ_SBIN must be a folder that contains rabbitmq-server: ${server} is missing.`);
  return { kind: 'installed', server };
}

function findInstalled(): Runtime | undefined {
  if (process.env.RABBITMQ_SBIN) return runtimeInFolder(process.env.RABBITMQ_SBIN);
  const server = process.platform === 'win32' ? undefined : findProgram('rabbitmq-server', KNOWN_FOLDERS);
  return server ? { kind: 'installed', server } : undefined;
}

function dockerIsRunning(): Promise<boolean> {
  return new Promise((resolve) => execFile('docker', ['info'], { timeout: 10_000 }, (error) => resolve(!error)));
}

/**
 * Finds a way to run RabbitMQ, and installs it as a last resort. No step blocks the event loop, so signals are still
 * handled.
 */
export async function findRuntime(allowDocker: boolean): Promise<Runtime> {
  const found = findInstalled();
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
  const runtime = findInstalled();
  if (!runtime) throw new StartError(`RabbitMQ is not installed on this machine. ${command}`);
  return runtime;
}
