import type { FastifyRequest } from 'fastify';
import { bodyBytes, bodyCharset, bodyText, parseBody, REQUEST_BODY } from '../../http/requests/request-parts.js';
import { toUtf8 } from '../../core/input/decode-text.js';
import type { Dto } from '../../core/input/fields.js';
import { parseDto } from '../../core/input/parse-dto.js';
import { lineAt, parseJson } from '../../core/input/parse-json.js';
import { inSlices, SMALL_BYTES, type Steps } from '../../core/input/steps.js';
import { itemSources, memberSource } from '../../core/message/json-source.js';
import { Problem } from '../../core/problem/problem.js';
import { LargeRequest, type Layout } from './large-request.js';
import { MAX_BATCH } from './message.dto.js';

/** @param sourceOf gives the JSON text of one of the request's messages, as `encodeBody` wants it */
type Use<Request, Result> = (request: Request, sourceOf: (index: number) => string) => Result;

const isList = (text: string): boolean => /^\s*\[/.test(text);

function sourcesIn(text: string, layout: Layout): (index: number) => string {
  if (layout === 'single') return () => text;
  if (layout === 'reply') return () => memberSource(text, 'message');
  let sources: string[] | undefined;
  return (index) => {
    sources ??= itemSources(isList(text) ? text.trimStart() : memberSource(text, 'messages'));
    return sources[index] ?? '';
  };
}

function parseLines(text: string): { messages: unknown[]; sources: string[] } {
  const sources: string[] = [];
  const messages: unknown[] = [];
  for (const { 0: line, index } of text.matchAll(/\S[^\r\n]*/g)) {
    if (messages.length === MAX_BATCH) throw Problem.invalid('messages', `must be at most ${MAX_BATCH} lines`);
    messages.push(parseJson(line.trimEnd(), () => `messages[${messages.length}] (line ${lineAt(text, index)})`));
    sources.push(line);
  }
  return { messages, sources };
}

function* readLarge<Request extends object, Result>(
  request: FastifyRequest,
  dto: Dto<Request>,
  layout: Layout | 'lines',
  use: Use<Request, Result>,
): Steps<Result> {
  const utf8 = yield* toUtf8(bodyBytes(request), REQUEST_BODY, bodyCharset(request));
  const reader = new LargeRequest();
  const parsed =
    layout === 'lines' ? { messages: yield* reader.readLines(utf8) } : yield* reader.read(utf8, layout, REQUEST_BODY);
  const valid = parseDto(dto, parsed);
  yield;
  const result = use(valid, () => '');
  yield;
  return result;
}

/** Validates a request that carries messages. A large one is read in slices, so that it holds up no other. */
export function readMessages<Request extends object, Result>(
  request: FastifyRequest,
  dto: Dto<Request>,
  layout: Layout | 'lines',
  use: Use<Request, Result>,
): Result | Promise<Result> {
  if (bodyBytes(request).length > SMALL_BYTES) return inSlices(readLarge(request, dto, layout, use));
  const text = bodyText(request);
  if (layout === 'batch' && isList(text))
    return use(parseDto(dto, { messages: parseJson(text, REQUEST_BODY) }), sourcesIn(text, layout));
  if (layout !== 'lines') return use(parseBody(dto, text), sourcesIn(text, layout));
  const { messages, sources } = parseLines(text);
  return use(parseDto(dto, { messages }), (index) => sources[index] ?? '');
}
