import { Injectable } from '@nestjs/common';
import type { ProblemCode } from '../problem/problem.js';
import type { Sharing } from './budget.js';

const MAX_NAMES = 1000;
const OTHER_NAME = 'hopgate.other';

/** The account for work that the gateway does not do on behalf of a caller. */
export const GATEWAY_ACCOUNT = 'hopgate';

/**
 * Identifies whose share of the budgets a request uses. A token has the account of the key or identity that created it.
 */
export interface Account {
  /** For example `key:shop`, `identity:operators` or `anonymous`. */
  readonly id: string;
  readonly maxClients?: number;
  readonly maxLeases?: number;
  /** The `maxClients` limits of a token and of its ancestor tokens, each with the id that clients are counted under. */
  readonly tokenLimits?: readonly TokenLimit[];
}

export type TokenLimit = [id: string, maxClients: number];

/**
 * Returns an account's name for metrics and logs. OIDC subjects that match no identity share one name, because their
 * number is unbounded.
 */
export function callerName(accountId: string): string {
  return accountId.startsWith('oidc:') ? 'oidc' : accountId.replace(/^(key|identity):/, '');
}

export class CallerTotals {
  published = 0;
  delivered = 0;
  readonly refused: Partial<Record<ProblemCode, number>> = {};
}

/** Tracks whether this replica has more than one caller, and keeps each caller's totals. */
@Injectable()
export class Accounts implements Sharing {
  /** Keyed by caller name. */
  readonly totals = new Map<string, CallerTotals>();
  private ids: string[] = [];
  private hasProvider = false;

  get shared(): boolean {
    return this.hasProvider || this.ids.length > 1;
  }

  /** Sets the accounts that can make requests. If there is more than one, budgets keep a reserve. */
  configure(ids: string[]): void {
    this.ids = ids;
  }

  /** Registers the account that a token names, which may no longer be in the configuration. */
  register(id: string): void {
    if (!this.shared && !this.ids.includes(id)) this.ids.push(id);
  }

  /** Assumes several callers. It is called when there is an identity provider, whose users are not known in advance. */
  expectSeveral(): void {
    this.hasProvider = true;
  }

  totalsOf(accountId: string): CallerTotals {
    const name = this.labelOf(accountId);
    const totals = this.totals.get(name) ?? new CallerTotals();
    this.totals.set(name, totals);
    return totals;
  }

  /** Returns the caller's name as a metric label. After `MAX_NAMES` names, new callers share one label. */
  labelOf(accountId: string): string {
    const name = callerName(accountId);
    return this.totals.size < MAX_NAMES || this.totals.has(name) ? name : OTHER_NAME;
  }
}
