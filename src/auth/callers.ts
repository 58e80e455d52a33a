import { Injectable } from '@nestjs/common';
import { type Account, Accounts } from '../core/limits/accounts.js';
import { ApiKeys } from './api-keys.js';
import { Caller } from './caller.js';
import { Identities } from './oidc/identities.js';

/**
 * The caller data that is stored with work that runs later. Database rows contain it, so its fields must never change.
 */
export interface StoredCaller {
  id: string;
  account: string;
  ratePerSecond?: number;
}

export function toStored({ id, account, ratePerSecond }: Caller): StoredCaller {
  return { id, account: account.id, ratePerSecond };
}

/** Looks up the current limits, from the config file, of a caller that was identified earlier. */
@Injectable()
export class Callers {
  constructor(
    private readonly keys: ApiKeys,
    private readonly identities: Identities,
    private readonly accounts: Accounts,
  ) {}

  /** If the key or identity has been removed, returns an account with no limits of its own. */
  accountOf(id: string): Account {
    this.accounts.register(id);
    return this.keys.named(id)?.account ?? this.identities.accountOf(id) ?? { id };
  }

  /**
   * Returns a caller for stored work. It has the `admin` scope, because the work was authorised when it was stored. The
   * work counts against the limits of the caller that stored it.
   */
  actingFor({ id, account, ratePerSecond }: StoredCaller): Caller {
    const key = this.keys.named(id);
    const rate = key ? key.ratePerSecond : ratePerSecond;
    return new Caller({ id, account: { id: account }, scopes: ['admin'], ratePerSecond: rate });
  }
}
