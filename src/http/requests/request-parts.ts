import { createParamDecorator } from '@nestjs/common';
import type { FastifyRequest } from 'fastify';
import { decodeText } from '../../core/input/decode-text.js';
import type { Dto } from '../../core/input/fields.js';
import { parseDto } from '../../core/input/parse-dto.js';
import { parseJson } from '../../core/input/parse-json.js';

export const REQUEST_BODY = 'the request body';
const NO_BYTES = Buffer.alloc(0);

export function bodyBytes(request: FastifyRequest): Buffer {
  return (request.body as Buffer | undefined) ?? NO_BYTES;
}

export function bodyCharset(request: FastifyRequest): string | undefined {
  return /;\s*charset\s*=\s*"?([^";\s]+)/i.exec(request.headers['content-type'] ?? '')?.[1]?.toLowerCase();
}

export function bodyText(request: FastifyRequest): string {
  return decodeText(bodyBytes(request), REQUEST_BODY, bodyCharset(request));
}

/** Parses a body as JSON regardless of its Content-Type, so that a plain `curl -d` works. An empty body means `{}`. */
export function parseJsonBody(text: string): unknown {
  return text.trim() === '' ? {} : parseJson(text, REQUEST_BODY);
}

/** Returns the name in the route's path, or the empty string if there is none. */
export function pathName(request: FastifyRequest): string {
  const { queue, exchange, stream, name } = request.params as Record<string, string | undefined>;
  return queue ?? exchange ?? stream ?? name ?? '';
}

/** A cache with one entry for each route. */
const templates = new Map<string, string>();

/** Returns the route's path in OpenAPI notation, or undefined if no route matched. */
export function routeTemplate({ routeOptions: { url } }: FastifyRequest): string | undefined {
  if (url !== undefined && !templates.has(url)) templates.set(url, url.replace(/:(\w+)/g, '{$1}'));
  return url && templates.get(url);
}

const fromRequest = createParamDecorator((read: (request: FastifyRequest) => unknown, context) =>
  read(context.getArgByIndex<FastifyRequest>(0)),
);

export function FromRequest(read: (request: FastifyRequest) => unknown): ParameterDecorator {
  return fromRequest(read);
}

/** Parses the body and releases its bytes, which would otherwise stay in memory while the request waits. */
export function takeBody<T extends object>(dto: Dto<T>, request: FastifyRequest): T {
  const text = bodyText(request);
  request.body = undefined;
  return parseDto(dto, parseJsonBody(text));
}

export const JsonBody = (dto: Dto): ParameterDecorator => FromRequest((request) => takeBody(dto, request));
export const PathName = (): ParameterDecorator => FromRequest(pathName);
/** The query, already validated against the class given to `@Operation`. */
export const ValidQuery = (): ParameterDecorator => FromRequest((request) => request.query);
