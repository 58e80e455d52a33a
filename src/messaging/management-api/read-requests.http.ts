import type { FastifyRequest } from 'fastify';
import { toUtf8 } from '../../core/input/decode-text.js';
import { type Dto, fieldsOf } from '../../core/input/fields.js';
import { parseDto, parseTextDto } from '../../core/input/parse-dto.js';
import { isRecord } from '../../core/input/parse-json.js';
import { runAtOnce, runInSlices, SMALL_BYTES, type Steps } from '../../core/input/steps.js';
import { encodeBody } from '../../core/message/encode-body.js';
import { wireExchange } from '../../core/message/names.js';
import { bodyBytes, bodyCharset, bodyText, parseJsonBody, REQUEST_BODY } from '../../http/requests/request-parts.js';
import { copyTrace, type Draft } from '../publish/draft.js';
import { MessageReader } from '../publish/message-reader.js';
import { CompatibleGet, CompatiblePublish, SnakeCaseProperties } from './compatible.dto.js';
import { fromSnakeCase } from './properties.js';

const namesOf = (dto: Dto): string[] => [...fieldsOf(dto).keys()];
const [PUBLISH_FIELDS, PROPERTIES, GET_FIELDS] = [
  namesOf(CompatiblePublish),
  namesOf(SnakeCaseProperties),
  namesOf(CompatibleGet),
];

/**
 * Drops unknown fields, as RabbitMQ does. Treats `[]` as an empty object, because RabbitMQ writes an empty object that
 * way and scripts send it back.
 */
function knownFields(input: unknown, names: string[]): unknown {
  if (Array.isArray(input) && input.length === 0) return {};
  if (!isRecord(input)) return input;
  const fields: Record<string, unknown> = {};
  for (const name of names) if (input[name] !== undefined && input[name] !== null) fields[name] = input[name];
  return fields;
}

function* parsePublish(request: FastifyRequest): Steps<CompatiblePublish> {
  const utf8 = yield* toUtf8(bodyBytes(request), REQUEST_BODY, bodyCharset(request));
  const fields = knownFields(yield* new MessageReader('payload').read(utf8, 'single', REQUEST_BODY), PUBLISH_FIELDS);
  if (isRecord(fields) && fields.properties !== undefined) {
    const properties = knownFields(fields.properties, PROPERTIES);
    if (isRecord(properties) && Array.isArray(properties.headers))
      properties.headers = knownFields(properties.headers, []);
    fields.properties = properties;
  }
  const valid = parseDto(CompatiblePublish, fields);
  const { content } = yield* encodeBody(
    valid.payload,
    valid.payload_encoding === 'base64' ? 'base64' : 'text',
    'payload',
  );
  return { ...valid, payload: content };
}

export async function readPublish(exchange: string, request: FastifyRequest): Promise<Draft[]> {
  const steps = parsePublish(request);
  const valid = bodyBytes(request).length > SMALL_BYTES ? await runInSlices(steps) : runAtOnce(steps);
  const message = {
    exchange: wireExchange(exchange),
    routingKey: valid.routing_key,
    content: valid.payload,
    properties: fromSnakeCase(valid.properties),
  };
  return copyTrace([{ message, mandatory: false, named: true }], request.headers);
}

/** Accepts numbers as strings, because rabbitmqadmin and the management UI send them that way. */
export function readGet(request: FastifyRequest): CompatibleGet {
  return parseTextDto(CompatibleGet, knownFields(parseJsonBody(bodyText(request)), GET_FIELDS));
}
