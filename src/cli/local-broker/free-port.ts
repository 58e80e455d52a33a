import { randomInt } from 'node:crypto';
import { once } from 'node:events';
import { createServer } from 'node:net';

// This range is below the ephemeral ports, which the system could assign to another socket while the broker starts.
const PORT_RANGE_START = 16_000;
const PORT_RANGE_END = 30_000;

async function isFree(port: number): Promise<boolean> {
  const server = createServer().listen(port, '127.0.0.1');
  try {
    await once(server, 'listening');
  } catch (error) {
    if ((error as NodeJS.ErrnoException).code === 'EADDRINUSE') return false;
    throw error;
  }
  await once(server.close(), 'close');
  return true;
}

/** Returns distinct loopback ports that were free when they were checked. */
export async function freePorts(count: number): Promise<number[]> {
  const ports = new Set<number>();
  while (ports.size < count) {
    const port = randomInt(PORT_RANGE_START, PORT_RANGE_END);
    if (await isFree(port)) ports.add(port);
  }
  return [...ports];
}
