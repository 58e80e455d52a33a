import { execFileSync } from 'node:child_process';
import { freePorts } from '../../dist/cli/local-broker/free-port.js';
import { startProgram } from './programs.js';
import { scratchFolder } from './scratch.js';

/** Starts a Redis server on loopback, without persistence. `cli` runs one command through redis-cli. */
export async function startRedis({ port, password, more = [] } = {}) {
  port ??= (await freePorts(1))[0];
  const login = password ? ['--requirepass', password, '--masterauth', password] : [];
  const words = ['--bind', '127.0.0.1', '--port', port, '--save', '', '--dir', scratchFolder(), ...login, ...more];
  const env = { ...process.env, ...(password && { REDISCLI_AUTH: password }) };
  return {
    ...(await startProgram('redis-server', words, port)),
    port,
    cli: (...command) => execFileSync('redis-cli', ['-p', port, ...command], { encoding: 'utf8', env }).trim(),
  };
}
