import { Injectable } from '@nestjs/common';
import { type Account, Accounts } from '../core/limits/accounts.js';
import { ApiKeys } from './api-keys.js';
import { Caller } from './caller.js';
import { Identities } from './oidc/identities.js';

/** What is stored of a caller whose work goes on later. It is in database rows, so its fields must never change. */
export interface StoredCaller {
  id: string;
  account: string;
  ratePerSecond?: number;
}

export function toStored({ id, account, ratePerSecond }: Caller): StoredCaller {
  return { id, account: account.id, ratePerSecond };
}

/** Finds the limits that the config file now sets for a caller who was identified earlier. */
@Injectable()
export class Callers {
  constructor(
    private readonly keys: ApiKeys,
    private readonly identities: Identities,
    private readonly accounts: Accounts,
  ) {}

  /** A key or an identity that has been removed has no limits of its own. */
  accountOf(id: string): Account {
    this.accounts.register(id);
    return this.keys.named(id)?.account ?? this.identities.accountOf(id) ?? { id };
  }

  /** A caller for work that was authorised when it was stored, and that counts against the limits of who stored it. */
  actingFor({ id, account, ratePerSecond }: StoredCaller): Caller {
    const key = this.keys.named(id);
    const rate = key ? key.ratePerSecond : ratePerSecond;
    return new Caller({ id, account: { id: account }, scopes: ['admin'], ratePerSecond: rate });
  }
}
