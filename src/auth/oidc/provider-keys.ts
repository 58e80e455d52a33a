import { Injectable } from '@nestjs/common';
import type { JSONWebKeySet, JWTVerifyGetKey } from 'jose';
import { JWKSNoMatchingKey } from 'jose/errors';
import { Settings } from '../../core/config/settings.js';
import { backoffMs } from '../../core/lifecycle/waiting.js';
import { Log } from '../../core/logging/log.js';
import { Problem } from '../../core/problem/problem.js';
import { discoverKeysUrl, fetchDocument } from './provider-documents.js';

// However many tokens with an unknown key id come.
const SHORTEST_GAP_MS = 1000;
const LONGEST_GAP_MS = 5000;
const FRESH_MS = 300_000;
const KEEP_THROUGH_OUTAGE_MS = 3_600_000;

/**
 * The identity provider's public keys. jose's own remote set asks again for every token while the provider fails, and
 * forgets its keys meanwhile.
 */
@Injectable()
export class ProviderKeys {
  private known?: { find: JWTVerifyGetKey; fetchedAt: number };
  private discovered?: string;
  private fetching?: Promise<void>;
  private nextFetchAt = 0;
  private failures = 0;

  constructor(
    private readonly settings: Settings,
    private readonly log: Log,
  ) {}

  readonly find: JWTVerifyGetKey = async (header, token) => {
    if (this.age > FRESH_MS) {
      const refreshed = this.refresh();
      // A provider that is known to be failing holds up no token that the old keys can check.
      if (this.failures === 0 || this.age > KEEP_THROUGH_OUTAGE_MS) await refreshed;
    }
    try {
      return await this.usable()(header, token);
    } catch (error) {
      if (!(error instanceof JWKSNoMatchingKey)) throw error;
      await this.refresh();
      if (this.failures > 0) throw this.outage();
      return this.usable()(header, token);
    }
  };

  private get age(): number {
    return performance.now() - (this.known?.fetchedAt ?? -Infinity);
  }

  private usable(): JWTVerifyGetKey {
    if (!this.known || this.age > KEEP_THROUGH_OUTAGE_MS) throw this.outage();
    return this.known.find;
  }

  /** The token may well be good, so this is a 503 to retry and not a 401. */
  private outage(): Problem {
    const setting = this.settings.JWKS_URL === undefined ? 'JWT_ISSUER' : 'JWKS_URL';
    const detail = `The identity provider's keys at ${setting} cannot be fetched. The gateway's log says why. Try again shortly.`;
    return new Problem('broker-unavailable', detail);
  }

  private async refresh(): Promise<void> {
    if (performance.now() >= this.nextFetchAt)
      this.fetching ??= this.fetch().finally(() => (this.fetching = undefined));
    await this.fetching;
  }

  private async fetch(): Promise<void> {
    const { JWKS_URL, JWT_ISSUER = '' } = this.settings;
    try {
      this.discovered ??= JWKS_URL ?? (await discoverKeysUrl(JWT_ISSUER));
      const keys = (await fetchDocument(this.discovered, 'key set')) as unknown as JSONWebKeySet;
      const { createLocalJWKSet } = await import('jose');
      this.known = { find: createLocalJWKSet(keys), fetchedAt: performance.now() };
      this.failures = 0;
      this.nextFetchAt = performance.now() + SHORTEST_GAP_MS;
    } catch (error) {
      this.log.failure("Cannot fetch the identity provider's keys", error);
      this.discovered = undefined;
      this.nextFetchAt = performance.now() + backoffMs(this.failures++, SHORTEST_GAP_MS, LONGEST_GAP_MS);
    }
  }
}
