import { once } from 'node:events';
import { readFileSync } from 'node:fs';
import { connect } from 'node:net';
import { join } from 'node:path';
import { ROOT } from './scratch.js';

export const MIB = 1024 * 1024;

const statusBytes = (pid, field) =>
  Number(new RegExp(`${field}:\\s+(\\d+)`).exec(readFileSync(`/proc/${pid}/status`, 'utf8'))[1]) * 1024;

export const residentBytes = (pid) => statusBytes(pid, 'VmRSS');
export const peakResidentBytes = (pid) => statusBytes(pid, 'VmHWM');

/** Evaluates the formula for a replica's memory in docs/guides/deployment.md. */
export function memoryFor(settings) {
  const [, formula] = /```text\n(.*MAX_HELD_BYTES.*)\n```/.exec(
    readFileSync(join(ROOT, 'docs/guides/deployment.md'), 'utf8'),
  );
  const valueOf = (factor) =>
    settings[factor] ?? parseFloat(factor) * ({ MiB: MIB, kB: 1000 }[factor.split(' ')[1]] ?? 1);
  const productOf = (term) => term.split(' × ').reduce((product, factor) => product * valueOf(factor), 1);
  return formula.split(' + ').reduce((sum, term) => sum + productOf(term), 0);
}

/** Sends a partial or complete request on a raw socket. The response stays unread until the test reads it. */
export async function rawRequest(world, gateway, head) {
  const socket = connect(gateway.port, '127.0.0.1').on('error', () => {});
  world.later(() => socket.destroy());
  await once(socket, 'connect');
  socket.write(head.replace('\r\n', '\r\nHost: localhost\r\n'));
  return socket;
}
