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

// If a signing key is withdrawn, its tokens keep working for up to this long after the key set is fetched again.
const VERIFIED_TOKEN_TTL_MS = 60_000;

function unauthenticated(detail: string): Problem {
  return new Problem('unauthenticated', detail);
}

function toProblem(error: unknown): Problem {
  if (error instanceof Problem) return error;
  if (error instanceof JWTExpired) return unauthenticated('The token has expired. Get a new one.');
  if (error instanceof JWTClaimValidationFailed)
    return unauthenticated(`The token's "${error.claim}" claim is not accepted here.`);
  return unauthenticated(
    'The key or token is not valid. Check it, and send it as "Authorization: Bearer <key or token>".',
  );
}

/** Identifies the caller of a request from its credentials. */
@Injectable()
export class Authenticator {
  private readonly verified = new LRUCache<string, { caller: Caller; isGatewayToken: boolean }>({
    max: 50_000,
    maxSize: 16_000_000,
    sizeCalculation: (_, token) => token.length,
    ttl: VERIFIED_TOKEN_TTL_MS,
  });

  constructor(
    private readonly keys: ApiKeys,
    private readonly tokens: GatewayTokens,
    private readonly oidc: OidcTokens,
    config: LiveConfig,
  ) {
    // A reload can change the identities, and with them the scopes of the cached tokens.
    config.follow(() => () => this.verified.clear());
  }

  get configured(): boolean {
    return this.keys.configured || this.tokens.configured || this.oidc.configured;
  }

  /** Returns synchronously, unless the credential is neither a key nor a cached token and must be verified. */
  identify(request: FastifyRequest, { tokenInQuery, basicAuth }: FastifyContextConfig): Caller | Promise<Caller> {
    const { authorization } = request.headers;
    const { access_token: fromQuery } = request.query as RawQuery;
    if (authorization === undefined && tokenInQuery && typeof fromQuery === 'string')
      return this.byToken(fromQuery, true);
    const credential =
      /^Bearer +(\S+)$/i.exec(authorization ?? '')?.[1] ?? (basicAuth ? basicPassword(authorization) : undefined);
    if (credential === undefined) {
      if (basicAuth) throw unauthenticated('Send a key as the password of HTTP Basic.');
      throw unauthenticated(
        'Send "Authorization: Bearer <key or token>". Only the event routes accept ?access_token=.',
      );
    }
    return this.byCachedToken(credential, false) ?? this.keys.find(credential) ?? this.verify(credential, false);
  }

  private byToken(token: string, gatewayTokenOnly: boolean): Caller | Promise<Caller> {
    return this.byCachedToken(token, gatewayTokenOnly) ?? this.verify(token, gatewayTokenOnly);
  }

  private byCachedToken(token: string, gatewayTokenOnly: boolean): Caller | undefined {
    const cached = this.verified.get(token);
    return cached && (cached.isGatewayToken || !gatewayTokenOnly) && Date.now() < (cached.caller.expiresAt ?? 0)
      ? cached.caller
      : undefined;
  }

  private async verify(token: string, gatewayTokenOnly: boolean): Promise<Caller> {
    let isGatewayToken = false;
    try {
      isGatewayToken = decodeProtectedHeader(token).alg === 'HS256';
      const caller = isGatewayToken
        ? await this.tokens.verify(token)
        : gatewayTokenOnly
          ? undefined
          : await this.oidc.verify(token);
      if (!caller) throw new Error('No verifier');
      this.verified.set(token, { caller, isGatewayToken });
      return caller;
    } catch (error) {
      // URLs are stored in logs and browser histories, so only short-lived tokens may be sent in a URL.
      throw gatewayTokenOnly && !isGatewayToken
        ? unauthenticated('Only a token from POST /v1/tokens may be sent as ?access_token=.')
        : toProblem(error);
    }
  }
}
