import type { Properties } from '../../core/message/amqp-message.js';
import { toTable } from '../../core/message/field-table.js';
import { headersJson } from '../../core/message/headers-json.js';
import { readable } from '../../core/message/short-text.js';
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
  const properties: Record<string, unknown> = { headers: given.headers && toTable(given.headers, true) };
  for (const [snakeCase, camelCase] of NAMES) properties[camelCase] = given[snakeCase];
  // A delivery mode of 0 means that it is not set. Before RabbitMQ 3.13, it would close the channel.
  if (given.delivery_mode === 0) properties.deliveryMode = undefined;
  return properties;
}

export function snakeCaseJson(properties: Properties): string {
  const members = NAMES.flatMap(([snakeCase, camelCase]) => {
    const value = properties[camelCase];
    if (value === undefined) return [];
    return `"${snakeCase}":${typeof value === 'string' ? JSON.stringify(readable(value)) : value}`;
  });
  if (properties.headers) members.push(`"headers":${headersJson(properties.headers, true)}`);
  return members.length > 0 ? `{${members.join()}}` : '[]';
}
