import type { OutgoingHttpHeaders, ServerResponse } from 'node:http';
import type { FastifyReply, FastifyRequest } from 'fastify';
import { joinText, type Text, toBuffers } from '../../core/message/text.js';
import { Problem } from '../../core/problem/problem.js';
import { writePieces } from './write-pieces.js';

const NDJSON_TYPE = 'application/x-ndjson';

/** Runs `work` while its bytes count against the caller's share of `MAX_HELD_BYTES`. */
type Charge = (bytes: number, work: () => Promise<void>) => Promise<void>;

export function acceptsLines({ headers }: FastifyRequest): boolean {
  return /(^|,)\s*application\/(x-)?(ndjson|jsonl(ines)?)\s*(,|$|;(?!\s*q=0(\.0*)?\s*(,|$)))/i.test(
    headers.accept ?? '',
  );
}

/** A response with one JSON value per line. Until the first line, the request can still return an error status. */
export class LineResponse {
  opened = false;

  constructor(
    private readonly reply: FastifyReply,
    private readonly stallMs: number,
    private readonly charge: Charge,
  ) {
    if (reply.request.raw.httpVersion !== '1.0') return;
    throw new Problem(
      'invalid-request',
      'An NDJSON response needs HTTP/1.1, because over HTTP/1.0 an interrupted response looks complete. ' +
        'In nginx, set proxy_http_version 1.1.',
    );
  }

  /** Resolves when the socket has accepted the lines, or has closed. */
  async write(bytes: number, render: () => Promise<Text[]>): Promise<void> {
    await this.charge(bytes, async () => {
      const lines = await render();
      if (lines.length > 0) await this.send(joinText([joinText(lines, '\n'), '\n']));
    });
  }

  end(): void {
    this.open().end();
  }

  /**
   * Sends the problem as the last line, and closes the connection without ending the response. A client that does not
   * examine the lines then still gets an error.
   */
  async fail(problem: Problem): Promise<void> {
    await this.send(`${JSON.stringify(problem)}\n`);
    this.reply.request.socket.destroySoon();
  }

  private send(text: Text): Promise<void> {
    const { socket } = this.reply.request;
    return new Promise((resolve) => {
      if (socket.destroyed) return resolve();
      const finish = (): void => {
        socket.off('close', finish).setTimeout(0);
        resolve();
      };
      socket.once('close', finish).setTimeout(this.stallMs);
      writePieces(this.open(), toBuffers(text), finish);
    });
  }

  private open(): ServerResponse {
    const { reply } = this;
    if (this.opened) return reply.raw;
    this.opened = true;
    const headers = { 'content-type': NDJSON_TYPE, 'cache-control': 'no-cache, no-transform' };
    return reply.hijack().raw.writeHead(200, { ...(reply.getHeaders() as OutgoingHttpHeaders), ...headers });
  }
}
