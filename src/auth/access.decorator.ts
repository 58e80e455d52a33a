import { applyDecorators } from '@nestjs/common';
import { ApiSecurity } from '@nestjs/swagger';
import { DEFAULT_EXCHANGE, type TargetKind } from '../core/message/names.js';
import { FromRequest } from '../http/requests/request-parts.js';
import { Configure } from '../http/routes/route-config.js';
import type { Caller } from './caller.js';
import type { ScopeKind, Verb } from './scope.js';

/** Throws unless the caller may use the route. `name` is the resource name in the request path. */
export type AccessRule = (caller: Caller, name: string) => void;

declare module 'fastify' {
  interface FastifyContextConfig {
    /**
     * A route without this option refuses every caller. A `signed` route verifies its own requests, and accepts them
     * from any host.
     */
    access?: AccessRule | 'public' | 'signed';
    /** Whether the route accepts a key as the HTTP Basic password. */
    basicAuth?: boolean;
    /** Whether the route accepts a gateway token as `?access_token=`. EventSource cannot set a header. */
    tokenInQuery?: boolean;
  }
}

export const Access = (access: AccessRule): MethodDecorator => Configure({ access });

export const Public = (): MethodDecorator => applyDecorators(Configure({ access: 'public' }), ApiSecurity({}));

export const Signed = (): MethodDecorator => applyDecorators(Configure({ access: 'signed' }), ApiSecurity({}));

export const Requires = (verb: Verb, kind: ScopeKind): MethodDecorator =>
  Access((caller, name) => {
    // On the default exchange, each routing key names a queue. Each message is checked against its queue instead.
    if (verb === 'write' && kind === 'exchange' && name === DEFAULT_EXCHANGE) return;
    caller.require(verb, kind, name);
  });

export const RequiresInspect = (kind: TargetKind): MethodDecorator =>
  Access((caller, name) => caller.requireInspect(kind, name));

export const RequiresMonitor = (): MethodDecorator => Access((caller) => caller.requireScope('monitor'));
export const RequiresAdmin = (): MethodDecorator => Access((caller) => caller.requireScope('admin'));

/** Admits any authenticated caller. Use it on routes that limit their response to what the caller's scopes allow. */
export const AnyCaller = (): MethodDecorator => Access(() => undefined);

export const CurrentCaller = (): ParameterDecorator => FromRequest((request) => request.caller);
