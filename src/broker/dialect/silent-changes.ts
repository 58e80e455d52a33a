import type { Table } from '../../core/message/amqp-message.js';
import type { FieldError } from '../../core/problem/problem.js';
import type { Dialect } from './dialect.js';

/**
 * Returns an error for an argument that a quorum queue would accept but not honour. The broker itself refuses other
 * unsupported arguments.
 */
export function silentChange(table: Table, dialect: Dialect): FieldError | undefined {
  const { 'x-overflow': overflow, 'x-delivery-limit': limit } = table;
  if (overflow === 'reject-publish-dlx') {
    const message =
      'cannot be reject-publish-dlx on a quorum queue, which would drop its oldest messages: use reject-publish';
    return { field: 'overflow', message };
  }
  const canHoldDeadLetters = overflow === 'reject-publish' && table['x-dead-letter-exchange'] !== undefined;
  if (table['x-dead-letter-strategy'] === 'at-least-once' && !canHoldDeadLetters) {
    const message = 'has no effect without a deadLetterExchange and the overflow reject-publish';
    return { field: 'arguments.x-dead-letter-strategy', message };
  }
  if (typeof limit === 'number' && limit < 0 && !dialect.acceptsUnlimitedDeliveries) {
    const message = `cannot be negative on RabbitMQ ${dialect.version}, which would drop a message at its first requeue`;
    return { field: 'arguments.x-delivery-limit', message };
  }
  return undefined;
}
