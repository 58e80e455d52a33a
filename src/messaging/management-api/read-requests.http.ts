import type { FastifyRequest } from 'fastify';
import { toUtf8 } from '../../core/input/decode-text.js';
import { type Dto, fieldsOf } from '../../core/input/fields.js';
import { pickMembers } from '../../core/input/json-members.js';
import { parseDto, parseTextDto } from '../../core/input/parse-dto.js';
import { isRecord, parseJson } from '../../core/input/parse-json.js';
import { inSlices, SMALL_BYTES, type Steps } from '../../core/input/steps.js';
import { encodeLargeBody } from '../../core/message/large-body.js';
import { wireExchange } from '../../core/message/names.js';
import { bytesOf } from '../../core/message/to-amqp.js';
import { Problem } from '../../core/problem/problem.js';
import { bodyBytes, bodyCharset, bodyText, REQUEST_BODY } from '../../http/requests/request-parts.js';
import { copyTrace, type Draft } from '../publish/draft.js';
import { CompatibleGet, CompatiblePublish, SnakeCaseProperties } from './compatible.dto.js';
import { fromSnakeCase } from './properties.js';

// Room for the largest headers, however they are escaped.
const LONGEST_FIELD_BYTES = 512 * 1024;

const namesOf = (dto: Dto): string[] => [...fieldsOf(dto).keys()];
const [PUBLISH_FIELDS, PROPERTIES, GET_FIELDS] = [
  namesOf(CompatiblePublish),
  namesOf(SnakeCaseProperties),
  namesOf(CompatibleGet),
];

/** RabbitMQ ignores what it does not know, and writes an empty object as `[]`, which scripts then send back. */
function known(input: unknown, names: string[]): unknown {
  if (Array.isArray(input) && input.length === 0) return {};
  if (!isRecord(input)) return input;
  const fields: Record<string, unknown> = {};
  for (const name of names) if (input[name] !== undefined && input[name] !== null) fields[name] = input[name];
  return fields;
}

function parseSmall(request: FastifyRequest): unknown {
  return parseJson(bodyText(request).trim() || '{}', REQUEST_BODY);
}

function* parseLarge(request: FastifyRequest): Steps<unknown> {
  const members = yield* pickMembers(
    yield* toUtf8(bodyBytes(request), REQUEST_BODY, bodyCharset(request)),
    PUBLISH_FIELDS,
  );
  if (!members) throw Problem.invalid(REQUEST_BODY, 'must be a JSON object');
  const { payload, ...others } = members;
  const fields: Record<string, unknown> = {};
  for (const [name, source = Buffer.alloc(0)] of Object.entries(others)) {
    if (source.length > LONGEST_FIELD_BYTES) throw Problem.invalid(name, `is far too large, at ${source.length} bytes`);
    fields[name] = JSON.parse(source.toString());
  }
  const encoding = fields.payload_encoding === 'base64' ? 'base64' : 'text';
  return { ...fields, payload: payload && ((yield* encodeLargeBody(payload, encoding, 'payload')) ?? false) };
}

function contentOf({ payload, payload_encoding: encoding }: CompatiblePublish): Buffer {
  return typeof payload === 'string' ? bytesOf(payload, encoding === 'base64', 'payload') : payload.content;
}

export async function readPublish(exchange: string, request: FastifyRequest): Promise<Draft[]> {
  const parsed = bodyBytes(request).length > SMALL_BYTES ? await inSlices(parseLarge(request)) : parseSmall(request);
  const fields = known(parsed, PUBLISH_FIELDS);
  if (isRecord(fields) && fields.properties !== undefined) {
    const properties = known(fields.properties, PROPERTIES);
    if (isRecord(properties) && Array.isArray(properties.headers)) properties.headers = known(properties.headers, []);
    fields.properties = properties;
  }
  const valid = parseDto(CompatiblePublish, fields);
  const message = {
    exchange: wireExchange(exchange),
    routingKey: valid.routing_key,
    content: contentOf(valid),
    properties: fromSnakeCase(valid.properties),
  };
  return copyTrace([{ message, mandatory: false, named: true }], request.headers);
}

/** Numbers may come as text, as rabbitmqadmin and the management UI send them. */
export function readGet(request: FastifyRequest): CompatibleGet {
  return parseTextDto(CompatibleGet, known(parseSmall(request), GET_FIELDS));
}
