import type { Account } from '../core/limits/accounts.js';
import { DEFAULT_EXCHANGE, publicExchange, refuseReserved, type TargetKind } from '../core/message/names.js';
import { asLiteral, isBindable, topicCovers, topicMatches } from '../core/message/topic-pattern.js';
import { Problem, quote } from '../core/problem/problem.js';
import { appliesTo, matchesName, parseScope, type Scope, scopeCovers, type ScopeKind, type Verb } from './scope.js';

declare module 'fastify' {
  interface FastifyRequest {
    caller: Caller;
  }
}

const ALL_KEYS: readonly string[] = ['#'];

/** The kinds of resource whose scopes can be limited to some routing keys. */
type KeyedKind = 'exchange' | 'stream';

export interface Identity {
  /** Identifies the owner of the quota and the idempotency keys. A token has the id of the caller that minted it. */
  id: string;
  /**
   * The account that the caller's use of the budgets counts against. The default is its own account, with no limits.
   */
  account?: Account;
  scopes: string[];
  /** When the credential expires, in milliseconds since the epoch. */
  expiresAt?: number;
  ratePerSecond?: number;
  /** Aborts if the credential loses any of these scopes. */
  revoked?: AbortSignal;
}

export function missingScope(scope: string): Problem {
  return new Problem('forbidden', `This needs the scope ${quote(scope)}. Use a key or token that has it.`);
}

/** The sender of a request, with its scopes and limits. */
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
    // Ignore scopes that do not parse, because an identity provider's token also has scopes for other services.
    this.scopes = scopes.flatMap((scope) => parseScope(scope) ?? []);
    this.admin = this.scopes.includes('admin');
  }

  /** Returns whether one of the caller's scopes allows everything that `scope` allows. */
  hasScope(scope: string): boolean {
    const wanted = parseScope(scope);
    return wanted !== undefined && this.scopes.some((own) => scopeCovers(own, wanted));
  }

  /**
   * Returns the routing-key patterns that the caller is granted on a resource. The list is empty if it has no access.
   */
  keysOn(verb: Verb, kind: ScopeKind, name: string): readonly string[] {
    if (this.admin) return ALL_KEYS;
    const keys: string[] = [];
    for (const scope of this.scopes) {
      if (typeof scope !== 'string' && appliesTo(scope, verb, kind) && matchesName(scope, name)) keys.push(scope.keys);
    }
    return keys;
  }

  /** Returns the patterns that a subscriber reads: those that it asks for, or else all that its scopes allow. */
  patternsToRead(kind: KeyedKind, name: string, wanted?: string[]): string[] {
    this.require('read', kind, name);
    for (const pattern of wanted ?? []) this.requirePattern('read', name, pattern, kind);
    const patterns = wanted ?? this.keysOn('read', kind, name).filter(isBindable);
    if (patterns.length > 0) return patterns;
    throw new Problem(
      'forbidden',
      'Every routing key in your scope has a literal * or # as a word, which a subscription would treat as a wildcard. Use another key or token.',
    );
  }

  canAny(verb: Verb, kind: ScopeKind): boolean {
    return this.admin || this.scopes.some((own) => typeof own !== 'string' && appliesTo(own, verb, kind));
  }

  can(verb: Verb, kind: ScopeKind, name: string): boolean {
    return this.keysOn(verb, kind, name).length > 0;
  }

  canInspect(kind: TargetKind, name: string): boolean {
    return this.can('configure', kind, name) || (kind === 'queue' && this.can('read', kind, name));
  }

  get inspectsAllQueues(): boolean {
    return this.hasScope('read:queue/*') || this.hasScope('configure:queue/*');
  }

  require(verb: Verb, kind: ScopeKind, name: string): void {
    if (!this.can(verb, kind, name)) throw missingScope(`${verb}:${kind}/${name}`);
    // The gateway's reserved names are refused regardless of scope.
    refuseReserved(name);
  }

  requireScope(scope: 'monitor' | 'admin'): void {
    if (!this.hasScope(scope)) throw missingScope(scope);
  }

  requireInspect(kind: TargetKind, name: string): void {
    this.require(kind === 'queue' && !this.can('configure', kind, name) ? 'read' : 'configure', kind, name);
  }

  /** Requires a grant on every routing key that the pattern matches. */
  requirePattern(verb: Verb, name: string, pattern: string, kind: KeyedKind = 'exchange'): void {
    if (this.keysOn(verb, kind, name).some((granted) => topicCovers(granted, pattern))) return;
    throw missingScope(`${verb}:${kind}/${name}${pattern === '#' ? '' : `/${pattern}`}`);
  }

  /** Requires permission to publish with this routing key. On the default exchange, the key is the name of a queue. */
  requirePublish(wireExchange: string, routingKey: string): void {
    const exchange = publicExchange(wireExchange);
    if (exchange === DEFAULT_EXCHANGE) refuseReserved(routingKey);
    if (this.admin) return;
    const key = asLiteral(routingKey);
    if (this.keysOn('write', 'exchange', exchange).some((granted) => topicMatches(granted, key))) return;
    if (exchange === DEFAULT_EXCHANGE) return this.require('write', 'queue', routingKey);
    throw missingScope(`write:exchange/${exchange}/${routingKey}`);
  }

  /**
   * Requires permission to publish with every routing key. On the default exchange, that would reach every queue, so it
   * requires `admin`.
   */
  requirePublishAny(wireExchange: string): void {
    if (publicExchange(wireExchange) !== DEFAULT_EXCHANGE) this.requirePattern('write', wireExchange, '#');
    else if (!this.admin)
      throw new Problem('forbidden', 'Dead-lettering to the default exchange needs a deadLetterRoutingKey, or admin.');
  }
}
