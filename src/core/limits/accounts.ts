import { Injectable } from '@nestjs/common';
import type { ProblemCode } from '../problem/problem.js';
import type { Sharing } from './budget.js';

const MAX_NAMES = 1000;
const OTHER_NAME = 'hopgate.other';

/** For what the gateway does on no caller's behalf. */
export const GATEWAY_ACCOUNT = 'hopgate';

/** Whose share of the budgets a request uses. A token has the account of the key or identity that minted it. */
export interface Account {
  /** Such as `key:shop`, `identity:operators` or `anonymous`. */
  readonly id: string;
  readonly maxClients?: number;
  readonly maxLeases?: number;
  /** The `maxClients` of a token, and of the tokens that it was minted with. Each has an id to be counted under. */
  readonly tokenLimits?: readonly TokenLimit[];
}

export type TokenLimit = [id: string, maxClients: number];

/** The name of an account in metrics and logs. Subjects that match no identity share one, as they are not bounded. */
export function callerName(accountId: string): string {
  return accountId.startsWith('oidc:') ? 'oidc' : accountId.replace(/^(key|identity):/, '');
}

export class CallerTotals {
  published = 0;
  delivered = 0;
  readonly refused: Partial<Record<ProblemCode, number>> = {};
}

/** What this replica knows of its callers as a group: whether there are several, and what each has done. */
@Injectable()
export class Accounts implements Sharing {
  /** By caller name. */
  readonly totals = new Map<string, CallerTotals>();
  private ids: string[] = [];
  private hasProvider = false;

  get shared(): boolean {
    return this.hasProvider || this.ids.length > 1;
  }

  /** Sets the accounts that can make requests. With more than one, budgets keep a reserve. */
  configure(ids: string[]): void {
    this.ids = ids;
  }

  /** For an account that a token names. It may be one that is no longer configured. */
  register(id: string): void {
    if (!this.shared && !this.ids.includes(id)) this.ids.push(id);
  }

  /** For an identity provider, whose users are not known in advance. */
  expectSeveral(): void {
    this.hasProvider = true;
  }

  totalsOf(accountId: string): CallerTotals {
    const name = this.labelOf(accountId);
    const totals = this.totals.get(name) ?? new CallerTotals();
    this.totals.set(name, totals);
    return totals;
  }

  /** The caller's name, or a shared one once there are too many. */
  labelOf(accountId: string): string {
    const name = callerName(accountId);
    return this.totals.size < MAX_NAMES || this.totals.has(name) ? name : OTHER_NAME;
  }
}
