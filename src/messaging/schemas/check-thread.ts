import type { ValidateFunction } from 'ajv';
import { LRUCache } from 'lru-cache';
import { parentPort } from 'node:worker_threads';
import { gunzipSync } from 'node:zlib';
import { JsonScanner } from '../../core/input/json-scanner.js';
import { runAtOnce, SMALL_BYTES } from '../../core/input/steps.js';
import type { FieldError } from '../../core/problem/problem.js';
import { compile, type SchemaSet } from './compile.js';
import { findSchemaErrors, ofWholeBody } from './find-schema-errors.js';

export interface CheckRequest {
  /** A `SchemaSet` as JSON. */
  source: string;
  content: Uint8Array;
  /** If set, the content is gzip, and may grow to this size. */
  inflateTo?: number;
}

/** Its faults, or else how many values it has, if those are too many to build. */
export type CheckResult = FieldError[] | { values: number; most: number };

// An object can take 350 bytes once it is built.
const MAX_VALUES = 500_000;

const compiled = new LRUCache<string, ValidateFunction>({ max: 200 });

function compiledFrom(source: string, allErrors: boolean): ValidateFunction {
  const key = `${allErrors} ${source}`;
  const validate = compiled.get(key) ?? compile(JSON.parse(source) as SchemaSet, allErrors);
  compiled.set(key, validate);
  return validate;
}

function answer({ source, content, inflateTo }: CheckRequest): CheckResult {
  let bytes = Buffer.from(content.buffer, content.byteOffset, content.length);
  try {
    if (inflateTo !== undefined) bytes = gunzipSync(bytes, { maxOutputLength: inflateTo });
  } catch {
    return ofWholeBody('must be valid gzip, of no more than MAX_BODY_BYTES');
  }
  const scanner = new JsonScanner(bytes);
  runAtOnce(scanner.steps());
  if (scanner.values > MAX_VALUES) return { values: scanner.values, most: MAX_VALUES };
  // A large body can have millions of faults, so only its first is looked for.
  return findSchemaErrors(compiledFrom(source, bytes.length <= SMALL_BYTES), bytes);
}

parentPort?.on('message', (question: CheckRequest) => parentPort?.postMessage(answer(question)));
