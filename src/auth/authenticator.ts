import { Injectable } from '@nestjs/common';
import type { FastifyContextConfig, FastifyRequest } from 'fastify';
import { decodeProtectedHeader } from 'jose/decode/protected_header';
import { JWTClaimValidationFailed, JWTExpired } from 'jose/errors';
import { LRUCache } from 'lru-cache';
import { LiveConfig } from '../core/config/live-config.js';
import type { RawQuery } from '../http/requests/query.js';
import { Problem } from '../core/problem/problem.js';
import { ApiKeys } from './api-keys.js';
import { basicPassword } from './basic.js';
import type { Caller } from './caller.js';
import { GatewayTokens } from './gateway-tokens.js';
import { OidcTokens } from './oidc/oidc-tokens.js';

// A token whose signing key is withdrawn stops working this long after the key set is fetched again.
const TRUST_VERIFIED_MS = 60_000;

function refused(detail: string): Problem {
  return new Problem('unauthenticated', detail);
}

function explain(error: unknown): Problem {
  if (error instanceof Problem) return error;
  if (error instanceof JWTExpired) return refused('The token has expired. Get a new one.');
  if (error instanceof JWTClaimValidationFailed)
    return refused(`The token's "${error.claim}" claim is not accepted here.`);
  return refused('The key or token is not valid. Check it, and send it as "Authorization: Bearer <key or token>".');
}

/** Finds out who sent a request. */
@Injectable()
export class Authenticator {
  private readonly verified = new LRUCache<string, { caller: Caller; ours: boolean }>({
    max: 50_000,
    maxSize: 16_000_000,
    sizeCalculation: (_, token) => token.length,
    ttl: TRUST_VERIFIED_MS,
  });

  constructor(
    private readonly keys: ApiKeys,
    private readonly tokens: GatewayTokens,
    private readonly oidc: OidcTokens,
    config: LiveConfig,
  ) {
    // What they may do can have changed with the identities.
    config.follow(() => () => this.verified.clear());
  }

  get configured(): boolean {
    return this.keys.configured || this.tokens.configured || this.oidc.configured;
  }

  /** Answers at once, except for a token that it has not seen lately. */
  identify(request: FastifyRequest, { tokenInQuery, basicAuth }: FastifyContextConfig): Caller | Promise<Caller> {
    const { authorization } = request.headers;
    const { access_token: fromQuery } = request.query as RawQuery;
    if (authorization === undefined && tokenInQuery && typeof fromQuery === 'string')
      return this.byToken(fromQuery, true);
    const credential =
      /^Bearer +(\S+)$/i.exec(authorization ?? '')?.[1] ?? (basicAuth ? basicPassword(authorization) : undefined);
    if (credential === undefined) {
      if (basicAuth) throw refused('Send a key as the password of HTTP Basic.');
      throw refused('Send "Authorization: Bearer <key or token>". Only the event routes take ?access_token=.');
    }
    return this.byKnownToken(credential, false) ?? this.keys.find(credential) ?? this.verify(credential, false);
  }

  private byToken(token: string, oursOnly: boolean): Caller | Promise<Caller> {
    return this.byKnownToken(token, oursOnly) ?? this.verify(token, oursOnly);
  }

  private byKnownToken(token: string, oursOnly: boolean): Caller | undefined {
    const known = this.verified.get(token);
    return known && (known.ours || !oursOnly) && Date.now() < (known.caller.expiresAt ?? 0) ? known.caller : undefined;
  }

  private async verify(token: string, oursOnly: boolean): Promise<Caller> {
    let ours = false;
    try {
      ours = decodeProtectedHeader(token).alg === 'HS256';
      const caller = ours ? await this.tokens.verify(token) : oursOnly ? undefined : await this.oidc.verify(token);
      if (!caller) throw new Error('No verifier');
      this.verified.set(token, { caller, ours });
      return caller;
    } catch (error) {
      // URLs end up in logs and histories, so only short-lived tokens may travel in one.
      throw oursOnly && !ours
        ? refused('Only a token from POST /v1/tokens may be sent as ?access_token=.')
        : explain(error);
    }
  }
}
