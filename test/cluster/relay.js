// Carries TCP connections over one pipe, as HTTP/2 streams. It is JavaScript, since it also runs in a pod.
import { connect as openSession, createServer as createSessionServer } from 'node:http2';
import { connect, createServer } from 'node:net';
import { pipeline } from 'node:stream';

/** If either side fails, the other is closed too. */
export function join(socket, stream) {
  pipeline(socket, stream, () => {});
  pipeline(stream, socket, () => {});
}

/** The end of the pipe that makes the connections. */
export function dial(pipe) {
  createSessionServer()
    .on('stream', (stream, { ':authority': target }) => {
      const { hostname, port } = new URL(`tcp://${target}`);
      stream.respond();
      join(connect({ host: hostname.replace(/^\[|\]$/g, ''), port, noDelay: true, allowHalfOpen: true }), stream);
    })
    .emit('connection', pipe);
}

/** The end of the pipe that accepts them. Returns a function that makes a server for one `host:port` at the other end. */
export function accept(pipe) {
  const session = openSession('http://relay', { createConnection: () => pipe });
  // Each of its streams fails too, and closes its socket.
  session.on('error', () => {});
  return (target) =>
    createServer({ noDelay: true, allowHalfOpen: true }, (socket) =>
      join(socket, session.request({ ':method': 'CONNECT', ':authority': target })),
    );
}
