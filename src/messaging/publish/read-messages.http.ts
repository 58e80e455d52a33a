import type { FastifyRequest } from 'fastify';
import { toUtf8 } from '../../core/input/decode-text.js';
import type { Dto } from '../../core/input/fields.js';
import { parseDto } from '../../core/input/parse-dto.js';
import { runAtOnce, runInSlices, SMALL_BYTES, type Steps } from '../../core/input/steps.js';
import { bodyBytes, bodyCharset, REQUEST_BODY } from '../../http/requests/request-parts.js';
import { type Layout, MessageReader } from './message-reader.js';

/**
 * Validates a request that carries messages, and passes it to `use`. A large request is read in slices, so that it does
 * not block others.
 */
export function readMessages<Request extends object, Result>(
  request: FastifyRequest,
  dto: Dto<Request>,
  layout: Layout,
  use: (valid: Request) => Steps<Result>,
): Result | Promise<Result> {
  const steps = read(request, dto, layout, use);
  return bodyBytes(request).length > SMALL_BYTES ? runInSlices(steps) : runAtOnce(steps);
}

function* read<Request extends object, Result>(
  request: FastifyRequest,
  dto: Dto<Request>,
  layout: Layout,
  use: (valid: Request) => Steps<Result>,
): Steps<Result> {
  const utf8 = yield* toUtf8(bodyBytes(request), REQUEST_BODY, bodyCharset(request));
  const valid = parseDto(dto, yield* new MessageReader().read(utf8, layout, REQUEST_BODY));
  yield;
  const result = yield* use(valid);
  yield;
  return result;
}
