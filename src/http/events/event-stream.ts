import type { OutgoingHttpHeaders } from 'node:http';
import type { Writable } from 'node:stream';
import type { FastifyReply } from 'fastify';
import type { CallerTotals } from '../../core/limits/accounts.js';
import { escapeLineBreaks } from '../../core/message/body-json.js';
import { joinText, lengthOf, type Text } from '../../core/message/text.js';
import { Problem } from '../../core/problem/problem.js';
import { asChunk } from './chunks.js';
import type { SlowClient, UnsentEvents } from './unsent-events.js';
import { writePieces } from '../responses/write-pieces.js';

export const EVENT_STREAM_HEADERS = {
  'content-type': 'text/event-stream; charset=utf-8',
  'cache-control': 'no-cache, no-transform',
  // Tells nginx not to buffer this response.
  'x-accel-buffering': 'no',
  connection: 'close',
};

const NOTHING = Buffer.alloc(0);
const ENDED = new Error('The stream ended');

const oneLine = (value: object): string => escapeLineBreaks(JSON.stringify(value));

/** @param json one line of JSON */
export function messageEvent(json: Text, id?: number): Text {
  const opening = id === undefined ? 'data: ' : `id: ${id}\ndata: `;
  return typeof json === 'string' ? `${opening}${json}\n\n` : joinText([opening, json, '\n\n']);
}

export function gapEvent(detail: string): string {
  return `event: gap\ndata: ${oneLine({ detail })}\n\n`;
}

/** Spread out, so that the clients of a replica that stops do not all return in the same instant. */
function retryField(): string {
  return `retry: ${500 + Math.floor(Math.random() * 2000)}\n`;
}

export function tooSlow(): Problem {
  return new Problem('overloaded', 'This client fell too far behind and was cut off. Read faster, and connect again.');
}

export interface StreamParts {
  stallMs: number;
  /** Of the stream's caller. */
  totals: CallerTotals;
  /** Absent if whoever sends the events counts those that are not yet taken. */
  unsent?: UnsentEvents;
  onClosed(problem: Problem): void;
}

/** One response of server-sent events. Until something is sent, the request can still be answered with a status. */
export class EventStream implements SlowClient {
  ended = false;
  private readonly controller = new AbortController();
  private out?: Writable;
  private framesChunks = false;
  private largestWrite = 0;

  constructor(
    private readonly reply: FastifyReply,
    private readonly parts: StreamParts,
  ) {}

  /** Aborts when the stream ends, for whatever reason. */
  get signal(): AbortSignal {
    return this.controller.signal;
  }

  get opened(): boolean {
    return this.out !== undefined;
  }

  /** Bytes that the client has not yet taken. */
  get backlog(): number {
    return this.out?.writableLength ?? 0;
  }

  /** The backlog less its largest write, since one large message does not make a client slow. */
  get lag(): number {
    return this.backlog - this.largestWrite;
  }

  /** `onWritten` is told whether the events reached the socket. */
  send(events: Text, onWritten?: (written: boolean) => void): void {
    if (this.ended) return onWritten?.(false);
    const out = this.out ?? this.open();
    const text = this.framesChunks ? asChunk(events) : events;
    const length = lengthOf(text);
    this.largestWrite = out.writableLength > 0 ? Math.max(this.largestWrite, length) : length;
    const done = onWritten && ((error?: Error | null): void => onWritten(!error && !out.destroyed));
    if (typeof text === 'string') out.write(text, done);
    else writePieces(out, text, done);
    // Most writes go straight to the operating system, and need no counting.
    const onTaken = out.writableLength > 0 && !out.destroyed && this.parts.unsent?.add(this, text, length);
    if (onTaken && !this.ended) out.write(NOTHING, onTaken);
  }

  /** As `send`, for text that holds `count` messages. */
  deliver(events: Text, count: number, onWritten?: (written: boolean) => void): void {
    if (!this.ended) this.parts.totals.delivered += count;
    this.send(events, onWritten);
  }

  /** Returns once the socket has taken the events, or the stream has ended. */
  deliverAndWait(events: Text, count: number): Promise<void> {
    const { signal } = this;
    return new Promise<void>((resolve) => {
      const finish = (): void => {
        signal.removeEventListener('abort', finish);
        resolve();
      };
      signal.addEventListener('abort', finish);
      this.deliver(events, count, finish);
    });
  }

  /** @param position where a stream client resumes if it reconnects before its first message */
  ready(position?: number): void {
    this.send(joinText(['event: ready\n', messageEvent('{}', position)]));
  }

  heartbeat(): void {
    if (this.opened && this.backlog === 0) this.send(':\n\n');
  }

  close(problem: Problem): void {
    if (this.ended) return;
    this.send(joinText([retryField(), 'event: closed\n', messageEvent(oneLine(problem))]));
    this.reply.raw.end();
    this.parts.onClosed(problem);
    this.abandon();
  }

  cutOff(): void {
    if (!this.ended) this.parts.onClosed(tooSlow());
    this.abandon();
    this.reply.request.socket.destroy();
  }

  /** Marks the stream as over without a word to the client. */
  abandon(): void {
    this.ended = true;
    this.controller.abort(ENDED);
  }

  private open(): Writable {
    const { raw } = this.reply.hijack();
    const { socket } = raw;
    // The headers and the first events go in one packet.
    socket?.cork();
    process.nextTick(() => socket?.uncork());
    raw.writeHead(200, { ...(this.reply.getHeaders() as OutgoingHttpHeaders), ...EVENT_STREAM_HEADERS });
    // Now, since newer releases of Node hold back a chunked response's first write, which ours would overtake.
    raw.flushHeaders();
    // Node counts progress on a pending write as activity, so this fires only for a quiet stream or a stalled reader.
    raw.setTimeout(this.parts.stallMs, () => this.backlog > 0 && raw.destroy());
    this.reply.request.socket.once('close', () => this.parts.unsent?.remove(this));
    // A pipelined response has no socket yet, and frames its own writes. HTTP/1.0 has no chunks.
    this.out = socket ?? raw;
    this.framesChunks = socket !== null && raw.chunkedEncoding;
    this.send(`${retryField()}\n`);
    return this.out;
  }
}
