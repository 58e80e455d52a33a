import { applyDecorators } from '@nestjs/common';
import type { FastifyReply } from 'fastify';
import { Requires } from '../../auth/access.decorator.js';
import type { Listener } from '../../http/events/event-streams.js';
import { Operation, type OperationSpec } from '../../http/routes/operation.decorator.js';
import { Configure } from '../../http/routes/route-config.js';
import type { Dto } from '../../core/input/fields.js';
import type { StreamKind } from '../../http/server/clients.js';
import { Delivery, Receipts, SettleResults } from './consume.dto.js';

export function Settles(id: string, summary: string, body: Dto = Receipts, extraExample: object = {}): MethodDecorator {
  const example = { receipts: [], ...extraExample };
  const description = 'Put the `receipt` of each pulled message in `receipts`.';
  return applyDecorators(
    Requires('read', 'queue'),
    Operation({ id, summary, description, body, example, returns: SettleResults, partial: true, problems: [] }),
  );
}

export function StreamsEvents(kind: StreamKind, spec: Omit<OperationSpec, 'returns'>): MethodDecorator {
  return applyDecorators(
    Requires('read', kind),
    Configure({ tokenInQuery: true, browserParameters: true }),
    Operation({ ...spec, returns: { events: Delivery } }),
  );
}

export function listenerOf(reply: FastifyReply): Listener {
  const { expiresAt, revoked } = reply.request.caller;
  return { reply, expiresAt, revoked };
}
