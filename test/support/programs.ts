import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { createRequire } from 'node:module';
import { connect } from 'node:net';
import { isAbsolute } from 'node:path';
import { pathToFileURL } from 'node:url';
import { findProgram, installDebianPackages } from '../../dist/cli/local-broker/system-packages.js';
import { until } from './until.js';

/** The Debian package that provides each program. */
const PACKAGES = {
  chromium: 'chromium',
  nginx: 'nginx',
  caddy: 'caddy',
  'redis-server': 'redis-server',
  prometheus: 'prometheus',
  promtool: 'prometheus',
  openssl: 'openssl',
  curl: 'curl',
  python3: 'python3',
  '/usr/lib/python3/dist-packages/requests': 'python3-requests',
  pg_ctlcluster: 'postgresql',
  pgbouncer: 'pgbouncer',
  ps: 'procps',
  script: 'bsdutils',
  rabbitmqadmin: 'rabbitmq-server',
  erl_call: 'erlang-base',
  kubectl: 'kubernetes-client',
};

/** The command prefix that lets Node run or preload this project's TypeScript files. */
export const nodeWithTypeScript = [
  process.execPath,
  `--import=${pathToFileURL(createRequire(import.meta.url).resolve('tsx'))}`,
];

export const pathOf = (program) => findProgram(program, [isAbsolute(program) ? '/' : '/usr/sbin']);

export async function installPrograms(packages = PACKAGES) {
  const missing = Object.entries(packages).filter(([program]) => !pathOf(program));
  if (missing.length > 0) await installDebianPackages([...new Set(missing.map(([, name]) => name))]);
}

/** Wraps a command so that it exits when this process does, even after SIGKILL. This works only on Linux. */
export function tiedToThisProcess(command, signal = 'KILL') {
  const setpriv = pathOf('setpriv');
  const [program, ...words] = setpriv ? [setpriv, '--pdeathsig', signal, '--', ...command] : command;
  return [program, words];
}

export function accepts(port) {
  const socket = connect(port, '127.0.0.1');
  return once(socket, 'connect')
    .then(
      () => true,
      () => false,
    )
    .finally(() => socket.destroy());
}

/** Starts a server and waits until its port accepts connections. */
export async function startProgram(program, words, port, env = {}) {
  // The signal is TERM because KILL would leave nginx's workers running.
  const child = spawn(...tiedToThisProcess([pathOf(program) ?? program, ...words], 'TERM'), {
    stdio: ['ignore', 'pipe', 'pipe'],
    env: { ...process.env, ...env },
  });
  const exited = once(child, 'exit');
  let output = '';
  for (const pipe of [child.stdout, child.stderr])
    pipe.on('data', (chunk) => (output = (output + chunk).slice(-50_000)));
  await until(() => {
    if (child.exitCode !== null) throw new Error(`${program} ended:\n${output}`);
    return accepts(port);
  }, `${program} to listen`);
  return { pid: child.pid, output: () => output, stop: (signal) => (child.kill(signal), exited) };
}
