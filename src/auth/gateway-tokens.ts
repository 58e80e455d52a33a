import { Injectable } from '@nestjs/common';
import { randomBytes } from 'node:crypto';
import { vhostOf } from '../broker/connections/connection-options.js';
import { Settings } from '../core/config/settings.js';
import type { Account, TokenLimit } from '../core/limits/accounts.js';
import { Problem } from '../core/problem/problem.js';
import { Caller, missingScope } from './caller.js';
import { Callers } from './callers.js';

export const TOKEN_ISSUER = 'hopgate';
// A token is sent in a URL or a header, and proxies refuse either one above about 8 KiB.
const MAX_SCOPE_BYTES = 5000;
const MAX_SCOPE_DOTS = 300;
const MAX_TOKEN_LIMITS = 8;

export interface TokenTerms {
  scopes: string[];
  ttlMs: number;
  maxClients?: number;
}

interface Claims {
  scope: string;
  /** Absent in a token from Hopgate 0.1, which is accepted on any vhost. */
  vhost?: string;
  rate?: number;
  /** The account id. Omitted if it equals the subject. */
  account?: string;
  clients?: readonly TokenLimit[];
}

/** A new token inherits the limits of the token that mints it. Otherwise, minting would be a way to escape them. */
function limitsFor({ tokenLimits }: Account, maxClients: number | undefined): readonly TokenLimit[] | undefined {
  if (maxClients === undefined) return tokenLimits;
  if (tokenLimits?.length === MAX_TOKEN_LIMITS)
    throw Problem.invalid('maxClients', `cannot be set more than ${MAX_TOKEN_LIMITS} times in a chain of tokens`);
  return [...(tokenLimits ?? []), [randomBytes(9).toString('base64url'), maxClients]];
}

/** Mints and verifies short-lived JWTs. Any replica with the same `TOKEN_SECRET` and vhost accepts them. */
@Injectable()
export class GatewayTokens {
  private readonly secret?: Buffer;
  private readonly vhost: string;

  constructor(
    settings: Settings,
    private readonly callers: Callers,
  ) {
    const { TOKEN_SECRET } = settings;
    this.vhost = vhostOf(settings);
    this.secret = TOKEN_SECRET === undefined ? undefined : Buffer.from(TOKEN_SECRET);
  }

  get configured(): boolean {
    return this.secret !== undefined;
  }

  async mint(caller: Caller, { scopes, ttlMs, maxClients }: TokenTerms): Promise<{ token: string; expiresAt: string }> {
    if (!this.secret)
      throw new Problem('not-configured', 'Set TOKEN_SECRET, the same on every replica, to mint tokens.');
    const missing = scopes.find((scope) => !caller.hasScope(scope));
    if (missing !== undefined) throw missingScope(missing);
    const scope = scopes.map((text) => text.replaceAll(' ', '%20')).join(' ');
    if (Buffer.byteLength(scope) > MAX_SCOPE_BYTES)
      throw Problem.invalid('scopes', `must total ${MAX_SCOPE_BYTES} bytes at most`);
    // Limit the total size of the patterns, because every message that the token publishes is matched against them all.
    if (scope.split('.').length > MAX_SCOPE_DOTS)
      throw Problem.invalid('scopes', `must contain fewer than ${MAX_SCOPE_DOTS} dots in total`);
    // The expiry of a JWT is in whole seconds.
    const expiry = Math.min(Math.ceil((Date.now() + ttlMs) / 1000), Math.floor((caller.expiresAt ?? Infinity) / 1000));
    const { account } = caller;
    const claims: Claims = {
      scope,
      vhost: this.vhost,
      rate: caller.ratePerSecond,
      account: account.id === caller.id ? undefined : account.id,
      clients: limitsFor(account, maxClients),
    };
    const { SignJWT } = await import('jose');
    const token = await new SignJWT({ ...claims })
      .setProtectedHeader({ alg: 'HS256', typ: 'JWT' })
      .setIssuer(TOKEN_ISSUER)
      .setSubject(caller.id)
      .setExpirationTime(expiry)
      .sign(this.secret);
    return { token, expiresAt: new Date(expiry * 1000).toISOString() };
  }

  async verify(token: string): Promise<Caller | undefined> {
    if (!this.secret) return undefined;
    const options = { algorithms: ['HS256'], issuer: TOKEN_ISSUER, requiredClaims: ['exp', 'sub', 'scope'] };
    const { jwtVerify } = await import('jose');
    const { payload } = await jwtVerify<Claims>(token, this.secret, options);
    const { sub = '', scope, exp = 0, rate, clients, vhost = this.vhost } = payload;
    if (vhost !== this.vhost)
      throw new Problem('unauthenticated', 'The token was minted for another vhost. Get one from this gateway.');
    const account = { ...this.callers.accountOf(payload.account ?? sub), tokenLimits: clients };
    return new Caller({
      id: sub,
      account,
      scopes: String(scope).split(' '),
      expiresAt: exp * 1000,
      ratePerSecond: rate,
    });
  }
}
