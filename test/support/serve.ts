import { once } from 'node:events';
import { createServer } from 'node:http';
import { createServer as createSecureServer } from 'node:https';

/** Runs an HTTP server on loopback until `world` cleans up. Returns the server's origin. */
export async function serve(world, handle, { port = 0, tls } = {}) {
  const server = tls ? createSecureServer(tls, handle) : createServer(handle);
  await once(server.listen(port, '127.0.0.1'), 'listening');
  world.later(() => server.close().closeAllConnections());
  return `${tls ? 'https' : 'http'}://127.0.0.1:${server.address().port}`;
}
