import { Injectable } from '@nestjs/common';
import { Registry } from 'prom-client';
import { Accounts, type CallerTotals } from '../core/limits/accounts.js';
import type { Budget } from '../core/limits/budget.js';
import { Clients } from '../http/server/clients.js';
import { addScraped, type Sample } from './scraped.js';

/** Reports each caller's usage of this replica. */
@Injectable()
export class CallerMetrics {
  constructor(
    private readonly registry: Registry,
    private readonly accounts: Accounts,
    clients: Clients,
  ) {
    this.counter('published', 'Messages that the caller published and the broker confirmed.', [], ({ published }) => [
      [published],
    ]);
    this.counter('delivered', 'Messages delivered to the caller.', [], ({ delivered }) => [[delivered]]);
    this.counter('refused', 'Requests of the caller that were refused, by error code.', ['code'], ({ refused }) =>
      Object.entries(refused).map(([code, count]) => [count, { code }]),
    );
    this.addUsageGauge('clients', 'Open streams and waiting requests of the caller.', clients.budget);
  }

  /** Adds a gauge of how much of the budget each caller uses. */
  addUsageGauge(name: string, help: string, budget: Budget): void {
    const { accounts } = this;
    addScraped(this.registry, `hopgate_caller_${name}`, help, ['caller'], () => [
      ...[...accounts.totals.keys()].map((caller): Sample => [0, { caller }]),
      ...[...budget.holders].map(([account, used]): Sample => [used, { caller: accounts.labelOf(account) }]),
    ]);
  }

  private counter(name: string, help: string, labelNames: string[], read: (totals: CallerTotals) => Sample[]): void {
    addScraped(this.registry, `hopgate_caller_${name}_total`, help, ['caller', ...labelNames], () =>
      [...this.accounts.totals].flatMap(([caller, totals]) =>
        read(totals).map(([value, labels]): Sample => [value, { caller, ...labels }]),
      ),
    );
  }
}
