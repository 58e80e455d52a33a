import { applyDecorators, HttpCode } from '@nestjs/common';
import { ApiBody, ApiExtraModels, ApiOperation, ApiQuery, ApiResponse, getSchemaPath } from '@nestjs/swagger';
import { type Dto, fieldsOf } from '../../core/input/fields.js';
import { Problem, type ProblemCode, PROBLEMS } from '../../core/problem/problem.js';
import { Gap } from '../events/event.dto.js';
import { ProblemDetails } from '../problems/problem.dto.js';
import { Configure } from './route-config.js';

/** Any route that requires credentials can return these. The 503 means that the identity provider is unreachable. */
export const ACCESS_PROBLEMS: ProblemCode[] = ['unauthenticated', 'forbidden', 'broker-unavailable'];
export const QUEUE_PROBLEMS: ProblemCode[] = ['queue-not-found', 'queue-locked', 'wrong-queue-type'];
const COMMON_PROBLEMS: ProblemCode[] = ['invalid-request', 'too-large', 'overloaded', ...ACCESS_PROBLEMS];

/** The schema of a raw body. Generators turn `binary` into a Blob, so text is listed too. */
export const ANY_BYTES = { type: 'string', anyOf: [{ type: 'string', format: 'binary' }, { type: 'string' }] };

export class NoFields {}

export interface OperationSpec {
  id: string;
  summary: string;
  description?: string;
  query?: Dto;
  /** `custom` if the route documents its own body. */
  body?: Dto | 'custom';
  /** The initial request body for "Try it out" in Swagger UI. */
  example?: object;
  /** `events` is the data of a message, in a stream of server-sent events. */
  returns: Dto | { oneOf: { $ref: string }[] } | { events: Dto };
  /** Whether the route returns 207 when only some items succeed. */
  partial?: boolean;
  problems: ProblemCode[];
}

export function ApiProblems(...codes: ProblemCode[]): MethodDecorator {
  const statuses = new Set(codes.map((code) => PROBLEMS[code][0]));
  const schema = { $ref: getSchemaPath(ProblemDetails) };
  const responses = [...statuses].map((status) => {
    const statusCodes = [...new Set(codes)].filter((code) => PROBLEMS[code][0] === status);
    const example = (code: ProblemCode): object => {
      const title = PROBLEMS[code][1];
      return { summary: title, value: new Problem(code, `${title}.`).toJSON() };
    };
    const examples = Object.fromEntries(statusCodes.map((code) => [code, example(code)]));
    const retryAfter = { 'Retry-After': { description: 'Seconds to wait.', schema: { type: 'integer' as const } } };
    return ApiResponse({
      status,
      description: statusCodes.map((code) => `\`${code}\``).join(', '),
      headers: status === 429 || status === 503 ? retryAfter : undefined,
      content: { 'application/problem+json': { schema, examples } },
    });
  });
  return applyDecorators(ApiExtraModels(ProblemDetails), ...responses);
}

const refTo = (dto: Dto): { $ref: string } => ({ $ref: getSchemaPath(dto) });

function eventsResponse(message: Dto): MethodDecorator {
  const ready = { type: 'object', properties: {}, additionalProperties: false };
  const schema = { anyOf: [refTo(message), ready, refTo(Gap), refTo(ProblemDetails)] };
  const response = ApiResponse({
    status: 200,
    description:
      'A stream that stays open. The schema describes the data of each event. An unnamed event is a Delivery. The ' +
      'named events are `ready` (an empty object), `gap` and `closed` (a problem). Swagger UI shows nothing until a ' +
      'response ends, so read the stream with `curl -N` or in the console.',
    content: { 'text/event-stream': { schema } },
  });
  return applyDecorators(ApiExtraModels(message, Gap), response);
}

function successResponse({ returns }: OperationSpec): MethodDecorator {
  const done = { status: 200, description: 'Done.' };
  if (typeof returns === 'function') return ApiResponse({ ...done, type: returns });
  return 'events' in returns ? eventsResponse(returns.events) : ApiResponse({ ...done, schema: returns });
}

/** Describes a /v1 route for OpenAPI, and sets which query parameters it accepts. */
export function Operation(spec: OperationSpec): MethodDecorator {
  const { id, summary, description, query = NoFields, body, example, returns } = spec;
  const decorators = [
    HttpCode(200),
    Configure({ query, bodyFields: body === 'custom' ? undefined : [...fieldsOf(body ?? NoFields).keys()] }),
    ApiOperation({ operationId: id, summary, description }),
    successResponse(spec),
    ApiProblems(...COMMON_PROBLEMS, ...spec.problems),
  ];
  if (query !== NoFields) decorators.push(ApiQuery({ type: query }));
  if (body && body !== 'custom') {
    const required = [...fieldsOf(body).values()].some((field) => field.required);
    decorators.push(ApiBody({ type: body, required, examples: example && { typical: { value: example } } }));
  }
  if (spec.partial && typeof returns === 'function') {
    decorators.push(
      ApiResponse({ status: 207, description: 'Some items failed. Each has its own status.', type: returns }),
    );
  }
  return applyDecorators(...decorators);
}
