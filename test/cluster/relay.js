// Multiplexes TCP connections over one pipe, as HTTP/2 streams. This file is JavaScript because it also runs in a pod.
import { connect as openSession, createServer as createSessionServer } from 'node:http2';
import { connect, createServer } from 'node:net';
import { pipeline } from 'node:stream';

/** Pipes data in both directions. If either side fails, the other is closed too. */
export function join(socket, stream) {
  pipeline(socket, stream, () => {});
  pipeline(stream, socket, () => {});
}

/** Runs the end of the pipe that opens outgoing connections. */
export function dial(pipe) {
  createSessionServer()
    .on('stream', (stream, { ':authority': target }) => {
      const { hostname, port } = new URL(`tcp://${target}`);
      stream.respond();
      join(connect({ host: hostname.replace(/^\[|\]$/g, ''), port, noDelay: true, allowHalfOpen: true }), stream);
    })
    .emit('connection', pipe);
}

/**
 * Runs the end of the pipe that accepts connections. Returns a function that creates a server, which forwards to one
 * `host:port` at the other end.
 */
export function accept(pipe) {
  const session = openSession('http://relay', { createConnection: () => pipe });
  // A session error needs no handling, because each of the session's streams also fails and closes its socket.
  session.on('error', () => {});
  return (target) =>
    createServer({ noDelay: true, allowHalfOpen: true }, (socket) =>
      join(socket, session.request({ ':method': 'CONNECT', ':authority': target })),
    );
}
