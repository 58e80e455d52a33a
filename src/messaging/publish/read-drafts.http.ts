import type { FastifyRequest } from 'fastify';
import { createHash } from 'node:crypto';
import { decodeHeader } from '../../core/input/decode-text.js';
import { Steps } from '../../core/input/steps.js';
import { checkShortText, type Target } from '../../core/message/names.js';
import { Problem } from '../../core/problem/problem.js';
import { bodyBytes } from '../../http/requests/request-parts.js';
import { forBatch, forSingle, withAdvice } from './advice.js';
import { copyTrace, type Draft, draftOf, draftOfJson } from './draft.js';
import { Batch, Message, type MessageOptions, type RawOptions } from './message.dto.js';
import type { IdempotencyKey } from './publish.service.js';
import { readCloudEvent } from './read-cloud-event.http.js';
import { readMessages } from './read-messages.http.js';

const NDJSON_TYPE = /^application\/(x-)?(ndjson|jsonl(ines)?)\s*(;|$)/i;

// This is declared once, because creating a generator function for each request costs 6 µs.
function* draftsOf(
  target: Target,
  request: FastifyRequest,
  messages: Message[],
  pathOf: (index: number) => string,
): Steps<Draft[]> {
  const drafts: Draft[] = [];
  for (const message of messages) drafts.push(yield* draftOfJson(target, message, pathOf(drafts.length)));
  return copyTrace(drafts, request.headers);
}

export function readSingle(target: Target, request: FastifyRequest): Draft[] | Promise<Draft[]> {
  return withAdvice(forSingle, () =>
    readMessages(request, Message, 'single', (message) => draftsOf(target, request, [message], () => '')),
  );
}

export function readBatch(target: Target, request: FastifyRequest): Draft[] | Promise<Draft[]> {
  const layout = NDJSON_TYPE.test(request.headers['content-type'] ?? '') ? 'lines' : 'batch';
  return withAdvice(forBatch, () =>
    readMessages(request, Batch, layout, ({ messages }) =>
      draftsOf(target, request, messages, (index) => `messages[${index}]`),
    ),
  );
}

export function readRaw(target: Target, request: FastifyRequest): Draft[] | Promise<Draft[]> {
  const options = request.query as RawOptions;
  if (!options.cloudEvents) return rawDraft(target, request, options);
  return readCloudEvent(target, request).then((withEvent) => {
    const drafts = rawDraft(target, request, withEvent);
    // The content type is one of the event's attributes, so it gets no default value.
    for (const { message } of drafts) message.properties.contentType = request.headers['content-type'];
    return drafts;
  });
}

/** Builds a draft from the request's raw body, content type and content encoding. */
export function rawDraft(target: Target, request: FastifyRequest, options: MessageOptions): Draft[] {
  const contentType = decodeHeader(request.headers['content-type'] ?? 'application/octet-stream');
  const contentEncoding = request.headers['content-encoding'];
  for (const [name, value] of Object.entries({ 'Content-Type': contentType, 'Content-Encoding': contentEncoding })) {
    const error = value && checkShortText(value);
    if (error) throw Problem.invalid(name, error);
  }
  const draft = draftOf(target, options, { content: bodyBytes(request), contentType }, '');
  draft.message.properties.contentEncoding = contentEncoding;
  return copyTrace([draft], request.headers);
}

/** The Idempotency-Key specification defines a key as a quoted string, but most clients send it without quotes. */
function unquoted(key: string): string {
  return /^"((?:[^"\\]|\\["\\])*)"$/.exec(key)?.[1]?.replace(/\\(.)/g, '$1') ?? key;
}

export function idempotencyKeyOf(target: Target, request: FastifyRequest): IdempotencyKey | undefined {
  const key = request.headers['idempotency-key'];
  if (key === undefined) return undefined;
  const { routeOptions, query, headers } = request;
  const contentHeaders = routeOptions.config.rawBody ? [headers['content-type'], headers['content-encoding']] : [];
  const event = (query as RawOptions).cloudEvents
    ? Object.entries(headers)
        .filter(([name]) => name.startsWith('ce-'))
        .sort()
    : [];
  const metadata = JSON.stringify([routeOptions.url, target.name, query, [...contentHeaders, ...event]]);
  return {
    key: unquoted(String(key)),
    asSent: String(key),
    fingerprint: createHash('sha256').update(metadata).update(bodyBytes(request)).digest('base64url'),
  };
}
