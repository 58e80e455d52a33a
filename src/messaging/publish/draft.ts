import type { IncomingHttpHeaders } from 'node:http';
import { fieldPath } from '../../core/input/parse-dto.js';
import type { Steps } from '../../core/input/steps.js';
import type { Outgoing } from '../../core/message/amqp-message.js';
import { encodeBody, type Payload } from '../../core/message/encode-body.js';
import { type Target, wireExchange } from '../../core/message/names.js';
import { toProperties } from '../../core/message/to-amqp.js';
import { Problem } from '../../core/problem/problem.js';
import type { Message, MessageOptions } from './message.dto.js';

const TRACE_HEADERS = ['traceparent', 'tracestate'];
const MAX_TRACE_LENGTH = 1024;

/** A valid message that has not been sent. */
export interface Draft {
  message: Outgoing;
  mandatory: boolean;
  delayMs?: number;
  /** Whether the caller chose the message id. */
  named: boolean;
}

/** @param path the message's location in the request, which error messages include */
export function draftOf(target: Target, fields: MessageOptions, payload: Payload, path: string): Draft {
  const toQueue = target.kind === 'queue';
  if (toQueue && fields.routingKey !== undefined) {
    throw Problem.invalid(fieldPath(path, 'routingKey'), 'has no use when the target is a queue: leave it out');
  }
  const message = {
    exchange: toQueue ? '' : wireExchange(target.name),
    routingKey: toQueue ? target.name : (fields.routingKey ?? ''),
    content: payload.content,
    properties: toProperties(fields, payload.contentType),
  };
  return { message, mandatory: fields.mandatory, delayMs: fields.delayMs, named: fields.messageId !== undefined };
}

/** @param message a message from `MessageReader`, whose `body` is a Buffer of JSON source */
export function* draftOfJson(target: Target, message: Message, path = ''): Steps<Draft> {
  const payload = yield* encodeBody(message.body as Buffer, message.encoding, fieldPath(path, 'body'));
  return draftOf(target, message, payload, path);
}

/** Copies the request's trace context into the messages that have none of their own. */
export function copyTrace(drafts: Draft[], requestHeaders: IncomingHttpHeaders): Draft[] {
  for (const name of TRACE_HEADERS) {
    const value = requestHeaders[name];
    if (typeof value !== 'string' || value.length > MAX_TRACE_LENGTH) continue;
    for (const { message } of drafts) message.properties.headers = { [name]: value, ...message.properties.headers };
  }
  return drafts;
}
