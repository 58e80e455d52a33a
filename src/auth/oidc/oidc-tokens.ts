import { hash } from 'node:crypto';
import { Injectable } from '@nestjs/common';
import type { JWTPayload } from 'jose';
import { JWTClaimValidationFailed } from 'jose/errors';
import { splitList } from '../../core/config/setting-checks.js';
import { Settings } from '../../core/config/settings.js';
import { Accounts } from '../../core/limits/accounts.js';
import { Caller } from '../caller.js';
import { stringClaims } from './claims.js';
import { Identities } from './identities.js';
import { ProviderKeys } from './provider-keys.js';

// Accept only public-key algorithms. With HS256, anyone could sign a token by using the public key as the secret.
const ALGORITHMS = ['RS', 'PS', 'ES']
  .flatMap((family) => [256, 384, 512].map((bits) => family + bits))
  .concat('EdDSA', 'Ed25519');
const CLOCK_SKEW_SECONDS = 30;

/** Verifies JWTs from an identity provider. */
@Injectable()
export class OidcTokens {
  constructor(
    private readonly settings: Settings,
    private readonly keys: ProviderKeys,
    private readonly identities: Identities,
    accounts: Accounts,
  ) {
    if (this.configured) accounts.expectSeveral();
  }

  get configured(): boolean {
    return this.settings.JWT_ISSUER !== undefined;
  }

  async verify(token: string): Promise<Caller | undefined> {
    if (!this.configured) return undefined;
    const { JWT_ISSUER: issuer, JWT_ROLES_CLAIM } = this.settings;
    const checks = { algorithms: ALGORITHMS, issuer, requiredClaims: ['exp'], clockTolerance: CLOCK_SKEW_SECONDS };
    const { jwtVerify } = await import('jose');
    const { payload } = await jwtVerify(token, this.keys.find, checks);
    this.checkAudience(payload);
    const { sub, exp = 0 } = payload;
    const subject = typeof sub === 'string' ? sub : undefined;
    const { account, scopes, ratePerSecond, revoked } = this.identities.grantsTo(
      subject,
      stringClaims(payload, splitList(JWT_ROLES_CLAIM)),
    );
    return new Caller({
      id: `oidc:${sub ?? hash('sha256', token)}`,
      account,
      scopes: [...scopes, ...this.scopesIn(payload)],
      // Streams and minted tokens end at this time. Add the clock skew only if the token is already past its expiry.
      expiresAt: 1000 * (exp * 1000 > Date.now() ? exp : exp + CLOCK_SKEW_SECONDS),
      ratePerSecond,
      revoked,
    });
  }

  private checkAudience(payload: JWTPayload): void {
    const { JWT_AUDIENCE = '', JWT_AUDIENCE_CLAIM: claim } = this.settings;
    const accepted = [JWT_AUDIENCE, ...splitList(JWT_AUDIENCE)];
    if (!stringClaims(payload, [claim]).some((audience) => accepted.includes(audience)))
      throw new JWTClaimValidationFailed('Wrong audience', payload, claim);
  }

  private scopesIn(payload: JWTPayload): string[] {
    const { JWT_SCOPE_CLAIM = 'scope,scp', JWT_SCOPE_PREFIX: prefix = '' } = this.settings;
    return stringClaims(payload, splitList(JWT_SCOPE_CLAIM), (text) => text.split(' '))
      .filter((scope) => scope.startsWith(prefix))
      .map((scope) => scope.slice(prefix.length));
  }
}
