import { applyDecorators } from '@nestjs/common';
import { Requires } from '../../auth/access.decorator.js';
import { Operation, type OperationSpec } from '../../http/routes/operation.decorator.js';
import type { TargetKind } from '../../core/message/names.js';
import { BindingRequest, Done } from './topology.dto.js';

export function Configures(kind: TargetKind, spec: OperationSpec): MethodDecorator {
  return applyDecorators(Requires('configure', kind), Operation(spec));
}

export function ChangesBinding(kind: TargetKind, id: string, summary: string): MethodDecorator {
  return Configures(kind, {
    id,
    summary,
    body: BindingRequest,
    example: { source: kind === 'queue' ? 'orders' : 'amq.topic', routingKey: 'invoice.*' },
    returns: Done,
    problems: kind === 'queue' ? ['exchange-not-found', 'queue-not-found', 'queue-locked'] : ['exchange-not-found'],
  });
}
