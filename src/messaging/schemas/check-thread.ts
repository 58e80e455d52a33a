import type { ValidateFunction } from 'ajv';
import { LRUCache } from 'lru-cache';
import { parentPort } from 'node:worker_threads';
import { gunzipSync } from 'node:zlib';
import { JsonScanner } from '../../core/input/json-scanner.js';
import { runAtOnce, SMALL_BYTES } from '../../core/input/steps.js';
import type { FieldError } from '../../core/problem/problem.js';
import { compile, type SchemaSet } from './compile.js';
import { findSchemaErrors, wholeBodyError } from './find-schema-errors.js';

export interface CheckRequest {
  /** A `SchemaSet` as JSON. */
  source: string;
  content: Uint8Array;
  /** If set, the content is gzip data that may decompress to at most this size. */
  inflateTo?: number;
}

/** The body's schema errors, or its number of JSON values if there are too many to parse. */
export type CheckResult = FieldError[] | { values: number; limit: number };

// A parsed object can use 350 bytes of memory.
const MAX_VALUES = 500_000;

const compiled = new LRUCache<string, ValidateFunction>({ max: 200 });

function compiledFrom(source: string, allErrors: boolean): ValidateFunction {
  const key = `${allErrors} ${source}`;
  const validate = compiled.get(key) ?? compile(JSON.parse(source) as SchemaSet, allErrors);
  compiled.set(key, validate);
  return validate;
}

function check({ source, content, inflateTo }: CheckRequest): CheckResult {
  let bytes = Buffer.from(content.buffer, content.byteOffset, content.length);
  try {
    if (inflateTo !== undefined) bytes = gunzipSync(bytes, { maxOutputLength: inflateTo });
  } catch {
    return wholeBodyError('must be valid gzip that decompresses to no more than MAX_BODY_BYTES');
  }
  const scanner = new JsonScanner(bytes);
  runAtOnce(scanner.steps());
  if (scanner.values > MAX_VALUES) return { values: scanner.values, limit: MAX_VALUES };
  // A large body can have millions of errors, so validation stops at its first error.
  return findSchemaErrors(compiledFrom(source, bytes.length <= SMALL_BYTES), bytes);
}

parentPort?.on('message', (request: CheckRequest) => parentPort?.postMessage(check(request)));
