import { applyDecorators } from '@nestjs/common';
import { ApiSecurity } from '@nestjs/swagger';
import { DEFAULT_EXCHANGE, type TargetKind } from '../core/message/names.js';
import { FromRequest } from '../http/requests/request-parts.js';
import { Configure } from '../http/routes/route-config.js';
import type { Caller } from './caller.js';
import type { ScopeKind, Verb } from './scope.js';

/** Throws unless the caller may use the route on the name in its path. */
export type AccessRule = (caller: Caller, name: string) => void;

declare module 'fastify' {
  interface FastifyContextConfig {
    /** A route with none is refused to everyone. A `signed` one checks its requests itself, from whatever host. */
    access?: AccessRule | 'public' | 'signed';
    /** A key may come as the password of HTTP Basic. */
    basicAuth?: boolean;
    /** A gateway token may come as `?access_token=`, since EventSource cannot set a header. */
    tokenInQuery?: boolean;
  }
}

export const Access = (access: AccessRule): MethodDecorator => Configure({ access });

export const Public = (): MethodDecorator => applyDecorators(Configure({ access: 'public' }), ApiSecurity({}));

export const Signed = (): MethodDecorator => applyDecorators(Configure({ access: 'signed' }), ApiSecurity({}));

export const Requires = (verb: Verb, kind: ScopeKind): MethodDecorator =>
  Access((caller, name) => {
    // There each message names a queue, and is checked against that.
    if (verb === 'write' && kind === 'exchange' && name === DEFAULT_EXCHANGE) return;
    caller.require(verb, kind, name);
  });

export const RequiresInspect = (kind: TargetKind): MethodDecorator =>
  Access((caller, name) => caller.requireInspect(kind, name));

export const RequiresMonitor = (): MethodDecorator => Access((caller) => caller.requireScope('monitor'));
export const RequiresAdmin = (): MethodDecorator => Access((caller) => caller.requireScope('admin'));

/** For routes whose answer is cut down to what the caller already has. */
export const AnyCaller = (): MethodDecorator => Access(() => undefined);

export const CurrentCaller = (): ParameterDecorator => FromRequest((request) => request.caller);
