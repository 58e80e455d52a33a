import type { OutgoingHttpHeaders } from 'node:http';
import type { FastifyReply } from 'fastify';
import { lengthOf } from '../../core/message/text.js';
import { writePieces } from './write-pieces.js';

export const JSON_TYPE = 'application/json; charset=utf-8';

/**
 * Sends JSON text, and returns whether all of it reached the socket. A client that stops reading for `stallMs` is
 * disconnected.
 */
export function sendAndReport(reply: FastifyReply, body: Buffer[], stallMs: number): Promise<boolean> {
  const { raw, request } = reply.hijack();
  const { socket } = request;
  if (socket.destroyed) return Promise.resolve(false);
  const headers = {
    ...(reply.getHeaders() as OutgoingHttpHeaders),
    'content-type': JSON_TYPE,
    'content-length': lengthOf(body),
  };
  return new Promise((resolve) => {
    const onClose = (): void => resolve(false);
    socket.once('close', onClose).setTimeout(stallMs);
    writePieces(raw.writeHead(200, headers), body, (error) => {
      socket.off('close', onClose);
      // Node reports no error for a write that ended because the socket was destroyed.
      resolve(!error && !socket.destroyed);
      raw.end();
    });
  });
}

/** Responds with 200 if every item succeeded, and otherwise with 207. */
export function sendResults(reply: FastifyReply, results: { status: number }[]): void {
  if (results.some(({ status }) => status === 429)) reply.header('retry-after', '1');
  void reply.code(results.every(({ status }) => status === 200) ? 200 : 207).send({ results });
}
