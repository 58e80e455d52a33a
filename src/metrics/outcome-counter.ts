import { Counter, type Registry } from 'prom-client';

/**
 * A counter with an `outcome` label. Each series starts at zero, because Prometheus sees no increase in a series that
 * first appears with the value 1.
 */
export class OutcomeCounter<Outcome extends string> {
  private readonly counter: Counter;
  /** Every outcome counted so far. Some owners also count problem codes, which are not listed in `outcomes`. */
  private readonly seen = new Set<Outcome>();

  /** @param ownerLabel a second label, such as `webhook`. Each of its values has its own set of outcomes. */
  constructor(
    registry: Registry,
    name: string,
    help: string,
    private readonly outcomes: readonly Outcome[],
    private readonly ownerLabel?: string,
  ) {
    const labelNames = ownerLabel ? [ownerLabel, 'outcome'] : ['outcome'];
    this.counter = new Counter({ name, help, labelNames, registers: [registry] });
    if (!ownerLabel) this.add('');
  }

  add(owner: string): void {
    for (const outcome of this.outcomes) this.counter.inc(this.labels(outcome, owner), 0);
  }

  remove(owner: string): void {
    for (const outcome of [...this.outcomes, ...this.seen]) this.counter.remove(this.labels(outcome, owner));
  }

  count(outcome: Outcome, owner = ''): void {
    this.seen.add(outcome);
    this.counter.inc(this.labels(outcome, owner));
  }

  private labels(outcome: Outcome, owner: string): Record<string, string> {
    return this.ownerLabel ? { [this.ownerLabel]: owner, outcome } : { outcome };
  }
}
