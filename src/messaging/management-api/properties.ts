import type { Properties } from '../../core/message/amqp-message.js';
import { headersAsJson, toTable } from '../../core/message/field-table.js';
import type { SnakeCaseProperties } from './compatible.dto.js';

const NAMES = [
  ['content_type', 'contentType'],
  ['content_encoding', 'contentEncoding'],
  ['delivery_mode', 'deliveryMode'],
  ['priority', 'priority'],
  ['correlation_id', 'correlationId'],
  ['reply_to', 'replyTo'],
  ['expiration', 'expiration'],
  ['message_id', 'messageId'],
  ['timestamp', 'timestamp'],
  ['type', 'type'],
  ['user_id', 'userId'],
  ['app_id', 'appId'],
  ['cluster_id', 'clusterId'],
] as const;

/** Adds no defaults, so that the message is stored exactly as RabbitMQ's own route would store it. */
export function fromSnakeCase(given: SnakeCaseProperties): Properties {
  const properties: Record<string, unknown> = { headers: given.headers && toTable(given.headers) };
  for (const [snakeCase, camelCase] of NAMES) properties[camelCase] = given[snakeCase];
  return properties;
}

export function toSnakeCase(properties: Properties): object {
  const entries = NAMES.map(([snakeCase, camelCase]): [string, unknown] => [snakeCase, properties[camelCase]]);
  entries.push(['headers', properties.headers && headersAsJson(properties.headers, true)]);
  const set = entries.filter(([, value]) => value !== undefined);
  return set.length > 0 ? Object.fromEntries(set) : [];
}
