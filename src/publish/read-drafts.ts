import type { FastifyRequest } from 'fastify';
import { bodyBytes, bodyText, parseBody } from '../http/request-parts.js';
import { parseDto } from '../input/parse-dto.js';
import { lineAt, parseJson } from '../input/parse-json.js';
import { itemSources, memberSource } from '../message/json-source.js';
import { checkShortText, type Target } from '../message/names.js';
import { Problem } from '../problem/problem.js';
import { copyTrace, type Draft, draftOf, draftOfJson } from './draft.js';
import { Batch, MAX_BATCH, Message, type MessageOptions } from './message.dto.js';

const NDJSON_TYPE = /^application\/(x-)?(ndjson|jsonl(ines)?)\s*(;|$)/i;

export function readSingle(target: Target, request: FastifyRequest): Draft[] {
  const text = bodyText(request);
  return copyTrace([draftOfJson(target, parseBody(Message, text), () => text)], request.headers);
}

interface ParsedBatch {
  batch: Batch;
  sourceOf: (index: number) => string;
}

function parseLines(text: string): ParsedBatch {
  const sources: string[] = [];
  const messages: unknown[] = [];
  // JSON has no raw line breaks in its strings, so a lone CR can only be a line's end too.
  for (const { 0: line, index } of text.matchAll(/\S[^\r\n]*/g)) {
    if (messages.length === MAX_BATCH) throw Problem.invalid('messages', `must be at most ${MAX_BATCH} lines`);
    messages.push(parseJson(line.trimEnd(), () => `messages[${messages.length}] (line ${lineAt(text, index)})`));
    sources.push(line);
  }
  return { batch: parseDto(Batch, { messages }), sourceOf: (index) => sources[index] ?? '' };
}

function parseObject(text: string): ParsedBatch {
  let sources: string[] | undefined;
  try {
    const batch = parseBody(Batch, text);
    return { batch, sourceOf: (index) => (sources ??= itemSources(memberSource(text, 'messages')))[index] ?? '' };
  } catch (error) {
    if (!(error instanceof Problem) || !error.message.includes('Unexpected non-whitespace character after JSON'))
      throw error;
    const detail = `${error.message} For one message a line, send Content-Type: application/x-ndjson.`;
    throw new Problem(error.code, detail, { errors: error.errors });
  }
}

export function readBatch(target: Target, request: FastifyRequest): Draft[] {
  const text = bodyText(request);
  const { batch, sourceOf } = NDJSON_TYPE.test(request.headers['content-type'] ?? '')
    ? parseLines(text)
    : parseObject(text);
  const drafts = batch.messages.map((message, index) =>
    draftOfJson(target, message, () => sourceOf(index), `messages[${index}]`),
  );
  return copyTrace(drafts, request.headers);
}

export function readRaw(target: Target, request: FastifyRequest): Draft[] {
  const { 'content-type': contentType = 'application/octet-stream', 'content-encoding': contentEncoding } =
    request.headers;
  for (const [name, value] of Object.entries({ 'Content-Type': contentType, 'Content-Encoding': contentEncoding })) {
    const fault = value && checkShortText(value);
    if (fault) throw Problem.invalid(name, fault);
  }
  const draft = draftOf(target, request.query as MessageOptions, { content: bodyBytes(request), contentType }, '');
  draft.message.properties.contentEncoding = contentEncoding;
  return copyTrace([draft], request.headers);
}
