import { randomUUID } from 'node:crypto';
import type { MessageFields, Properties } from './amqp-message.js';
import { toTable } from './field-table.js';

export function toProperties(fields: MessageFields, defaultContentType: string): Properties {
  return {
    contentType: fields.contentType ?? defaultContentType,
    contentEncoding: fields.contentEncoding,
    headers: fields.headers && toTable(fields.headers),
    deliveryMode: fields.persistent ? 2 : 1,
    priority: fields.priority,
    correlationId: fields.correlationId,
    replyTo: fields.replyTo,
    expiration: fields.ttlMs?.toString(),
    messageId: fields.messageId ?? randomUUID(),
    timestamp: Math.floor((fields.timestamp === undefined ? Date.now() : Date.parse(fields.timestamp)) / 1000),
    type: fields.type,
    appId: fields.appId,
  };
}
