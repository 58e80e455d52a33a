import { Injectable } from '@nestjs/common';
import type { FastifyContextConfig, FastifyRequest } from 'fastify';
import type { IncomingMessage } from 'node:http';
import type { Transform } from 'node:stream';
import { createGunzip } from 'node:zlib';
import { DEFAULT_BODY_BYTES, Settings } from '../../core/config/settings.js';
import { Accounts } from '../../core/limits/accounts.js';
import { Budget, type Sharing } from '../../core/limits/budget.js';
import { Headroom } from '../../core/limits/headroom.js';
import { Problem, quote } from '../../core/problem/problem.js';
import { pathName, REQUEST_BODY } from './request-parts.js';

type Done = (problem: Problem | undefined, body?: Buffer) => void;

// Bodies up to this size do not count against the budget, so that stalled uploads cannot block acks.
const SMALL_BODY_BYTES = 16_384;
// This is enough for 1,000 receipts, or for 100 bindings with their arguments.
const MAX_BODY_WITHOUT_MESSAGE = 512 * 1024;

/** The budget that one body counts against. */
interface Pool {
  readonly budget: Budget;
  readonly name: string;
  readonly headroom?: Headroom;
  /**
   * The uploads in progress. If this is set and the budget is full, the oldest uploads are aborted, so that stalled
   * uploads cannot block new ones.
   */
  readonly unfinished?: Set<() => void>;
}

interface Charge {
  readonly pool: Pool;
  readonly account: string;
  /** The queue or exchange in the path. */
  readonly target: string;
  bytes: number;
}

function fits({ pool, account, target, bytes }: Charge, size: number): boolean {
  return pool.budget.admits(account, size, bytes) || pool.headroom?.admits(target, size - bytes) === true;
}

function resize(charge: Charge, size: number): void {
  const { pool, account, target, bytes } = charge;
  pool.budget.add(account, size - bytes);
  pool.headroom?.add(target, size - bytes);
  charge.bytes = size;
}

/** Reads request bodies, and enforces two limits: one on each body, and one on all bodies in memory together. */
@Injectable()
export class BodyReader {
  private readonly charges = new Map<IncomingMessage, Charge>();
  private readonly callerPool: Pool;
  /** Anyone can send an unauthenticated body, so these have a separate budget and cannot exhaust `callerPool`. */
  private readonly unauthenticatedPool: Pool;

  constructor(
    private readonly settings: Settings,
    accounts: Accounts,
  ) {
    const budgetOf = (limit: number, sharing: Sharing): Budget =>
      new Budget(Math.max(limit, 2 * settings.MAX_BODY_BYTES), sharing);
    const budget = budgetOf(settings.MAX_IN_FLIGHT_BYTES, accounts);
    this.callerPool = { budget, name: 'MAX_IN_FLIGHT_BYTES', headroom: new Headroom(budget.limit) };
    this.unauthenticatedPool = {
      budget: budgetOf(settings.MAX_IN_FLIGHT_BYTES / 2, { shared: false }),
      name: 'the limit for webhooks',
      unfinished: new Set(),
    };
  }

  /** The body counts against the budget until `release`. */
  read(from: FastifyRequest, config: FastifyContextConfig, done: Done): void {
    const { rawBody, readsOwnBody } = config;
    const request = from.raw;
    const pool = readsOwnBody ? this.unauthenticatedPool : this.callerPool;
    const charge = { pool, account: readsOwnBody ? '' : from.caller.account.id, target: pathName(from), bytes: 0 };
    const { 'content-length': length, 'content-encoding': coding, 'transfer-encoding': chunked } = request.headers;
    const limit = this.limitFor(config);
    if (chunked === undefined && (length === undefined || length === '0')) return done(undefined);
    if (Number(length) > limit) return done(this.tooLarge(limit));
    if (rawBody || coding === undefined || /^(identity)?$/i.test(coding))
      return this.collect(request, undefined, limit, charge, done);
    if (/^(x-)?gzip$/i.test(coding)) return this.collect(request, request.pipe(createGunzip()), limit, charge, done);
    done(Problem.invalid('Content-Encoding', `must be gzip or identity, not ${quote(coding)}`));
  }

  release(request: IncomingMessage): void {
    if (this.charges.size === 0) return;
    const charge = this.charges.get(request);
    if (charge) resize(charge, 0);
    this.charges.delete(request);
  }

  private limitFor({ publishes, senderLimit = 0 }: FastifyContextConfig): number {
    const { MAX_BODY_BYTES } = this.settings;
    if (!publishes) return Math.min(MAX_BODY_BYTES, MAX_BODY_WITHOUT_MESSAGE);
    return MAX_BODY_BYTES < DEFAULT_BODY_BYTES ? MAX_BODY_BYTES : Math.max(MAX_BODY_BYTES, senderLimit);
  }

  private collect(
    request: IncomingMessage,
    gunzip: Transform | undefined,
    limit: number,
    charge: Charge,
    done: Done,
  ): void {
    const { pool } = charge;
    const source = gunzip ?? request;
    let chunks: Buffer[] | undefined = [];
    let size = 0;
    const finish = (problem?: Problem): void => {
      const received = chunks;
      if (!received) return;
      chunks = undefined;
      pool.unfinished?.delete(abortThisUpload);
      if (!problem) return done(undefined, received.length === 1 ? received[0] : Buffer.concat(received, size));
      this.release(request);
      // Read and discard the rest, because a client that is still sending would otherwise never see the response.
      if (gunzip) request.unpipe(gunzip.destroy()).resume();
      done(problem);
    };
    const abortThisUpload = (): void => finish(this.overloaded(pool));
    const failTruncated = (): void => finish(Problem.invalid(REQUEST_BODY, 'is incomplete'));
    source.on('data', (chunk: Buffer) => {
      if (!chunks) return;
      // Merge tiny chunks. If a body arrives a few bytes at a time, the Buffer objects use far more memory than the
      // data.
      if (chunks.length % 1024 === 1023 && size / chunks.length < 512) chunks = [Buffer.concat(chunks, size)];
      chunks.push(chunk);
      size += chunk.length;
      if (size > limit) return finish(this.tooLarge(limit));
      if (size <= SMALL_BODY_BYTES) return;
      // Decompression can continue after the connection has closed, and then nothing would release the charge.
      if (request.socket.destroyed) return failTruncated();
      for (const abortUpload of pool.unfinished?.add(abortThisUpload) ?? [abortThisUpload]) {
        if (fits(charge, size)) break;
        abortUpload();
        if (abortUpload === abortThisUpload) return;
      }
      resize(charge, size);
      this.charges.set(request, charge);
    });
    source.on('end', finish);
    request.on('error', failTruncated);
    gunzip?.on('error', () =>
      finish(Problem.invalid(REQUEST_BODY, 'is not valid gzip, although Content-Encoding is gzip')),
    );
  }

  private tooLarge(limit: number): Problem {
    const name = limit === this.settings.MAX_BODY_BYTES ? 'MAX_BODY_BYTES' : "this route's limit";
    return new Problem('too-large', `The body is over ${name} (${limit} bytes). Send a smaller body.`);
  }

  private overloaded({ name, budget: { limit, reserveNote } }: Pool): Problem {
    const detail = `Request bodies in memory have reached ${name} (${limit}).${reserveNote} Try again.`;
    return new Problem('overloaded', detail);
  }
}
