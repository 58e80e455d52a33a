import { Injectable } from '@nestjs/common';
import { Counter, Gauge, Registry } from 'prom-client';
import { Accounts, type CallerTotals } from '../core/limits/accounts.js';
import type { Budget } from '../core/limits/budget.js';
import { Clients } from '../http/server/clients.js';

type Sample = [value: number, labels?: Record<string, string>];

/** What each caller does on this replica. */
@Injectable()
export class CallerMetrics {
  constructor(
    private readonly registry: Registry,
    private readonly accounts: Accounts,
    clients: Clients,
  ) {
    this.counter('published', 'Messages of the caller that the broker confirmed.', [], ({ published }) => [
      [published],
    ]);
    this.counter('delivered', 'Messages handed to the caller.', [], ({ delivered }) => [[delivered]]);
    this.counter('refused', 'Requests of the caller that were refused, by error code.', ['code'], ({ refused }) =>
      Object.entries(refused).map(([code, count]) => [count, { code }]),
    );
    this.showUse('clients', 'Open streams and waiting requests of the caller.', clients.budget);
  }

  /** Adds a gauge of how much of the budget each caller uses. */
  showUse(name: string, help: string, budget: Budget): void {
    const { accounts } = this;
    const gauge: Gauge = new Gauge({
      name: `hopgate_caller_${name}`,
      help,
      labelNames: ['caller'],
      registers: [this.registry],
      collect: () => {
        gauge.reset();
        for (const caller of accounts.totals.keys()) gauge.set({ caller }, 0);
        for (const [account, used] of budget.holders) gauge.inc({ caller: accounts.labelOf(account) }, used);
      },
    });
  }

  private counter(name: string, help: string, labelNames: string[], read: (totals: CallerTotals) => Sample[]): void {
    const counter: Counter = new Counter({
      name: `hopgate_caller_${name}_total`,
      help,
      labelNames: ['caller', ...labelNames],
      registers: [this.registry],
      collect: () => {
        counter.reset();
        for (const [caller, totals] of this.accounts.totals)
          for (const [value, labels] of read(totals)) counter.inc({ caller, ...labels }, value);
      },
    });
  }
}
