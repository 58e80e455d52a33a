import { Injectable, type OnApplicationShutdown } from '@nestjs/common';
import type { Caller } from '../../../auth/caller.js';
import { Broker } from '../../../broker/broker.js';
import { Consumers } from '../../../broker/consuming/consumers.js';
import { supervise } from '../../../broker/consuming/supervise.js';
import { shuttingDown } from '../../../core/lifecycle/drain.js';
import { backoffMs, pause } from '../../../core/lifecycle/waiting.js';
import { HeldBytes } from '../../../core/limits/held-bytes.js';
import { Problem } from '../../../core/problem/problem.js';
import { gapEvent } from '../../../http/events/event-stream.js';
import { EventStreams, type Listener } from '../../../http/events/event-streams.js';
import { checkEventId, type StreamEventsQuery } from '../subscribe.dto.js';
import { CatchUp, type Replay } from './catch-up.js';
import type { StreamStart } from './stream-consumer.js';
import { StreamCursor } from './stream-cursor.js';
import { StreamTail } from './stream-tail.js';

// Another replica's tail, or another node's copy of the stream, can briefly be ahead of this replica's tail.
const AHEAD_WAIT_MS = 2000;
const MAX_CACHE_BYTES = 8 * 1024 * 1024;

/**
 * Lets each client read a stream queue from its own position. A client reads from the broker while it is behind, and
 * from the shared tail once it has caught up.
 */
@Injectable()
export class StreamEvents implements OnApplicationShutdown {
  private readonly tails = new Map<string, StreamTail>();
  /** The number of parts that the cache is split into. It is a power of two, so that the tails rarely all shrink. */
  private cacheParts = 1;
  private readonly allowance = (): number => Math.min(MAX_CACHE_BYTES, this.held.streamCacheLimit / this.cacheParts);

  constructor(
    private readonly streams: EventStreams,
    private readonly broker: Broker,
    private readonly consumers: Consumers,
    private readonly catchUp: CatchUp,
    private readonly held: HeldBytes,
  ) {
    held.include(() => [...this.tails.values()].reduce((sum, { recent }) => sum + recent.bytes, 0));
  }

  serve(caller: Caller, name: string, query: StreamEventsQuery, listener: Listener): Promise<void> {
    caller.require('read', 'queue', name);
    const header = String(listener.reply.request.headers['last-event-id'] ?? '');
    const idError = checkEventId(header);
    if (idError) throw Problem.invalid('Last-Event-ID', idError);
    const lastId = header || query.lastEventId;
    return this.streams.serve('stream', listener, (stream) => {
      this.broker.requireReady();
      const cursor = new StreamCursor(stream, query.routingKey ?? ['#'], query.encoding === 'base64');
      const tail = this.tails.get(name) ?? this.addTail(name);
      return tail.serve(cursor, async (signal) => {
        const start = lastId
          ? await this.resume(cursor, tail, Number(lastId), signal)
          : this.begin(cursor, tail, query.from);
        await this.read({ account: caller.account.id, tail, cursor, start }, signal);
      });
    });
  }

  onApplicationShutdown(): void {
    for (const tail of this.tails.values()) tail.fail(shuttingDown());
  }

  private addTail(name: string): StreamTail {
    const tail = new StreamTail(name, this.broker, this.consumers, this.held.converting, this.allowance, () => {
      this.tails.delete(name);
      this.splitCache();
    });
    this.tails.set(name, tail);
    this.splitCache();
    return tail;
  }

  private splitCache(): void {
    const { size } = this.tails;
    if (size <= this.cacheParts / 4) this.cacheParts = Math.max(1, this.cacheParts / 2);
    if (size <= this.cacheParts) return;
    this.cacheParts *= 2;
    for (const { recent } of this.tails.values()) recent.trim(this.allowance());
  }

  private begin(cursor: StreamCursor, { recent }: StreamTail, from: string): StreamStart {
    if (/^\d+$/.test(from)) cursor.next = Number(from);
    else if (from === 'next' || Date.parse(from) > Date.now()) cursor.next = recent.end;
    else if (from === 'first' && recent.floor === 0) cursor.next = 0;
    // The position of "next" changes over time, so a client needs an id in case it reconnects before its first message.
    cursor.stream.ready(from === 'next' ? recent.end - 1 : undefined);
    return from === 'first' || cursor.next !== undefined ? 'first' : new Date(from);
  }

  private async resume(
    cursor: StreamCursor,
    tail: StreamTail,
    lastId: number,
    signal: AbortSignal,
  ): Promise<StreamStart> {
    cursor.stream.ready();
    const isAhead = (): boolean => lastId >= tail.recent.end;
    for (let waited = 0; isAhead() && waited < AHEAD_WAIT_MS && !signal.aborted; waited += tail.live ? 50 : 0)
      await pause(50);
    if (isAhead())
      cursor.stream.send(
        gapEvent(
          `The stream has no offset ${lastId}, so it must have been recreated. Reading restarts from its first message.`,
        ),
      );
    else cursor.next = lastId + 1;
    return 'first';
  }

  private async read(replay: Replay, signal: AbortSignal): Promise<void> {
    const { tail, cursor } = replay;
    const session = async (): Promise<void> => {
      for (let misses = 0; !signal.aborted;) {
        const { end } = tail.recent;
        if (tail.canServe(cursor)) await tail.follow(cursor, signal);
        else if (await this.catchUp.sendPage(replay, signal)) misses = 0;
        // The page was empty, because no message is as recent as the client's start time or the broker was slow.
        else await tail.grown.until(() => tail.recent.end !== end, backoffMs(misses++, 50, 30_000), signal);
      }
    };
    await supervise(this.broker, signal, session, (problem) => {
      if (problem.code !== 'broker-unavailable') throw problem;
    });
  }
}
