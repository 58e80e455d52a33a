import { Injectable } from '@nestjs/common';
import type { JSONWebKeySet, JWTVerifyGetKey } from 'jose';
import { JWKSNoMatchingKey } from 'jose/errors';
import { Settings } from '../../core/config/settings.js';
import { backoffMs } from '../../core/lifecycle/waiting.js';
import { Log } from '../../core/logging/log.js';
import { Problem } from '../../core/problem/problem.js';
import { discoverKeysUrl, fetchDocument } from './provider-documents.js';

// This interval applies however many tokens arrive with an unknown key id.
const MIN_FETCH_INTERVAL_MS = 1000;
const MAX_FETCH_BACKOFF_MS = 5000;
const REFRESH_AFTER_MS = 300_000;
const KEEP_THROUGH_OUTAGE_MS = 3_600_000;

/**
 * Fetches and caches the identity provider's public keys. jose's remote key set is not used because, while the provider
 * is failing, it fetches again for every token and does not keep its old keys.
 */
@Injectable()
export class ProviderKeys {
  private cached?: { find: JWTVerifyGetKey; fetchedAt: number };
  private keysUrl?: string;
  private fetching?: Promise<void>;
  private nextFetchAt = 0;
  private failures = 0;

  constructor(
    private readonly settings: Settings,
    private readonly log: Log,
  ) {}

  readonly find: JWTVerifyGetKey = async (header, token) => {
    if (this.age > REFRESH_AFTER_MS) {
      const refreshed = this.refresh();
      // If the last fetch failed, do not wait for this one, as long as the cached keys are still usable.
      if (this.failures === 0 || this.age > KEEP_THROUGH_OUTAGE_MS) await refreshed;
    }
    try {
      return await this.requireKeys()(header, token);
    } catch (error) {
      if (!(error instanceof JWKSNoMatchingKey)) throw error;
      await this.refresh();
      if (this.failures > 0) throw this.outage();
      return this.requireKeys()(header, token);
    }
  };

  private get age(): number {
    return performance.now() - (this.cached?.fetchedAt ?? -Infinity);
  }

  private requireKeys(): JWTVerifyGetKey {
    if (!this.cached || this.age > KEEP_THROUGH_OUTAGE_MS) throw this.outage();
    return this.cached.find;
  }

  /** Returns a retryable 503 instead of a 401, because the token may be valid. */
  private outage(): Problem {
    const setting = this.settings.JWKS_URL === undefined ? 'JWT_ISSUER' : 'JWKS_URL';
    const detail = `The identity provider's keys at ${setting} cannot be fetched. The gateway's log has the cause. Try again shortly.`;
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
      this.keysUrl ??= JWKS_URL ?? (await discoverKeysUrl(JWT_ISSUER));
      const keys = (await fetchDocument(this.keysUrl, 'key set')) as unknown as JSONWebKeySet;
      const { createLocalJWKSet } = await import('jose');
      this.cached = { find: createLocalJWKSet(keys), fetchedAt: performance.now() };
      this.failures = 0;
      this.nextFetchAt = performance.now() + MIN_FETCH_INTERVAL_MS;
    } catch (error) {
      this.log.failure("Cannot fetch the identity provider's keys", error);
      this.keysUrl = undefined;
      this.nextFetchAt = performance.now() + backoffMs(this.failures++, MIN_FETCH_INTERVAL_MS, MAX_FETCH_BACKOFF_MS);
    }
  }
}
