import type { Account } from '../core/limits/accounts.js';
import { DEFAULT_EXCHANGE, publicExchange, refuseReserved, type TargetKind } from '../core/message/names.js';
import { asLiteral, isBindable, topicCovers, topicMatches } from '../core/message/topic-pattern.js';
import { Problem, quote } from '../core/problem/problem.js';
import { matchesName, parseScope, type Scope, scopeCovers, type ScopeKind, type Verb } from './scope.js';

declare module 'fastify' {
  interface FastifyRequest {
    caller: Caller;
  }
}

const ALL_KEYS: readonly string[] = ['#'];

export interface Identity {
  /** Whose quota and idempotency keys these are. A token has the id of the caller that minted it. */
  id: string;
  /** Whose share of the budgets it uses. By default, one of its own with no limits. */
  account?: Account;
  scopes: string[];
  /** In ms since the epoch. */
  expiresAt?: number;
  ratePerSecond?: number;
  /** Aborts if the credential loses any of these scopes. */
  revoked?: AbortSignal;
}

export function missingScope(scope: string): Problem {
  return new Problem('forbidden', `This needs the scope ${quote(scope)}. Use a key or token that has it.`);
}

/** Who is asking, and what they may do. */
export class Caller {
  readonly id: string;
  readonly account: Account;
  readonly expiresAt?: number;
  readonly ratePerSecond?: number;
  readonly revoked?: AbortSignal;
  private readonly scopes: Scope[];
  private readonly admin: boolean;

  constructor({ id, account = { id }, scopes, expiresAt, ratePerSecond, revoked }: Identity) {
    this.id = id;
    this.account = account;
    this.expiresAt = expiresAt;
    this.ratePerSecond = ratePerSecond;
    this.revoked = revoked;
    // An identity provider's token has scopes for other services too.
    this.scopes = scopes.flatMap((scope) => parseScope(scope) ?? []);
    this.admin = this.scopes.includes('admin');
  }

  /** Whether one of the caller's scopes allows all that `scope` does. */
  hasScope(scope: string): boolean {
    const wanted = parseScope(scope);
    return wanted !== undefined && this.scopes.some((own) => scopeCovers(own, wanted));
  }

  /** The routing-key patterns granted on a queue or exchange: none if it is off limits. */
  keysOn(verb: Verb, kind: ScopeKind, name: string): readonly string[] {
    if (this.admin) return ALL_KEYS;
    const keys: string[] = [];
    for (const scope of this.scopes) {
      if (typeof scope !== 'string' && scope.verb === verb && scope.kind === kind && matchesName(scope, name))
        keys.push(scope.keys);
    }
    return keys;
  }

  /** The patterns for a subscriber who names none. */
  readablePatterns(exchange: string): string[] {
    const patterns = this.keysOn('read', 'exchange', exchange).filter(isBindable);
    if (patterns.length > 0) return patterns;
    throw new Problem(
      'forbidden',
      'Your scope names only keys with a literal * or # as a word, which RabbitMQ would bind as a wildcard. Use another key.',
    );
  }

  canAny(verb: Verb, kind: ScopeKind): boolean {
    return this.admin || this.scopes.some((own) => typeof own !== 'string' && own.verb === verb && own.kind === kind);
  }

  can(verb: Verb, kind: ScopeKind, name: string): boolean {
    return this.keysOn(verb, kind, name).length > 0;
  }

  canInspect(kind: TargetKind, name: string): boolean {
    return this.can('configure', kind, name) || (kind === 'queue' && this.can('read', kind, name));
  }

  require(verb: Verb, kind: ScopeKind, name: string): void {
    if (!this.can(verb, kind, name)) throw missingScope(`${verb}:${kind}/${name}`);
    // No scope covers the gateway's own names.
    refuseReserved(name);
  }

  requireScope(scope: 'monitor' | 'admin'): void {
    if (!this.hasScope(scope)) throw missingScope(scope);
  }

  requireInspect(kind: TargetKind, name: string): void {
    this.require(kind === 'queue' && !this.can('configure', kind, name) ? 'read' : 'configure', kind, name);
  }

  /** Requires a grant on every routing key that the pattern matches. */
  requirePattern(verb: Verb, exchange: string, pattern: string): void {
    if (this.keysOn(verb, 'exchange', exchange).some((granted) => topicCovers(granted, pattern))) return;
    throw missingScope(`${verb}:exchange/${exchange}${pattern === '#' ? '' : `/${pattern}`}`);
  }

  /** Requires the right to send with this routing key. On the default exchange, the key is a queue's name. */
  requirePublish(wireExchange: string, routingKey: string): void {
    const exchange = publicExchange(wireExchange);
    if (exchange === DEFAULT_EXCHANGE) refuseReserved(routingKey);
    if (this.admin) return;
    const key = asLiteral(routingKey);
    if (this.keysOn('write', 'exchange', exchange).some((granted) => topicMatches(granted, key))) return;
    if (exchange === DEFAULT_EXCHANGE) return this.require('write', 'queue', routingKey);
    throw missingScope(`write:exchange/${exchange}/${routingKey}`);
  }

  /** Requires the right to send with any routing key at all. On the default exchange that reaches every queue. */
  requirePublishAny(wireExchange: string): void {
    if (publicExchange(wireExchange) !== DEFAULT_EXCHANGE) this.requirePattern('write', wireExchange, '#');
    else if (!this.admin)
      throw new Problem('forbidden', 'Dead-lettering to the default exchange needs a deadLetterRoutingKey, or admin.');
  }
}
