import type { IncomingMessage } from 'node:http';
import type { Transform } from 'node:stream';
import { createGunzip } from 'node:zlib';
import { Injectable } from '@nestjs/common';
import { Settings } from '../config/settings.js';
import { Problem, quote } from '../problem/problem.js';
import { REQUEST_BODY } from './request-parts.js';

type Done = (problem: Problem | undefined, body?: Buffer) => void;

const SMALL_BODY_BYTES = 16_384;

/** Reads request bodies within two bounds: one for each body, and one for all that are arriving at once. */
@Injectable()
export class BodyReader {
  private arriving = 0;
  private readonly budget: number;

  constructor(private readonly settings: Settings) {
    this.budget = Math.max(settings.MAX_IN_FLIGHT_BYTES, 2 * settings.MAX_BODY_BYTES);
  }

  read(request: IncomingMessage, decompress: boolean, done: Done): void {
    const { 'content-length': length, 'content-encoding': coding, 'transfer-encoding': chunked } = request.headers;
    if (chunked === undefined && (length === undefined || length === '0')) return done(undefined);
    if (Number(length) > this.settings.MAX_BODY_BYTES) return done(this.tooLarge());
    if (!decompress || coding === undefined || /^(identity)?$/i.test(coding))
      return this.collect(request, undefined, done);
    if (/^(x-)?gzip$/i.test(coding)) return this.collect(request, request.pipe(createGunzip()), done);
    done(Problem.invalid('Content-Encoding', `must be gzip or identity, not ${quote(coding)}`));
  }

  private collect(request: IncomingMessage, gunzip: Transform | undefined, done: Done): void {
    const source = gunzip ?? request;
    let chunks: Buffer[] | undefined = [];
    let size = 0;
    const finish = (problem?: Problem): void => {
      const whole = chunks;
      if (!whole) return;
      chunks = undefined;
      this.arriving -= size;
      if (!problem) return done(undefined, whole.length === 1 ? whole[0] : Buffer.concat(whole, size));
      // The rest is read and dropped, since a client that is still sending would otherwise never see the answer.
      if (gunzip) request.unpipe(gunzip.destroy()).resume();
      done(problem);
    };
    source.on('data', (chunk: Buffer) => {
      if (!chunks) return;
      // A body that comes a few bytes at a time would cost far more in Buffer objects than in bytes.
      if (chunks.length % 1024 === 1023 && size / chunks.length < 512) chunks = [Buffer.concat(chunks, size)];
      chunks.push(chunk);
      size += chunk.length;
      this.arriving += chunk.length;
      if (size > this.settings.MAX_BODY_BYTES) finish(this.tooLarge());
      // Small requests are let through, so that stalled uploads cannot shut out acks.
      else if (this.arriving > this.budget && size > SMALL_BODY_BYTES) finish(this.overloaded());
    });
    source.on('end', finish);
    request.on('error', () => finish(Problem.invalid(REQUEST_BODY, 'was cut short')));
    gunzip?.on('error', () =>
      finish(Problem.invalid(REQUEST_BODY, 'is not valid gzip, though Content-Encoding says so')),
    );
  }

  private tooLarge(): Problem {
    return new Problem(
      'too-large',
      `The body is over MAX_BODY_BYTES (${this.settings.MAX_BODY_BYTES} bytes). Send less.`,
    );
  }

  private overloaded(): Problem {
    return new Problem(
      'overloaded',
      `Bodies now arriving have reached MAX_IN_FLIGHT_BYTES (${this.budget}). Try again.`,
    );
  }
}
