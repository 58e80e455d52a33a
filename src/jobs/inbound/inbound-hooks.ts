import { Injectable } from '@nestjs/common';
import { Registry } from 'prom-client';
import type { Caller } from '../../auth/caller.js';
import { LiveConfig } from '../../core/config/live-config.js';
import { Problem, quote } from '../../core/problem/problem.js';
import { OutcomeCounter } from '../../metrics/outcome-counter.js';
import { type Hook, inboundHooks } from './inbound-entry.js';
import { INBOUND_OUTCOMES, type InboundOutcome, type InboundResult, type InboundStates } from './inbound.dto.js';

const RESULTS_KEPT = 10;

/** Holds the incoming webhooks from the config file, and the results of their recent calls on this replica. */
@Injectable()
export class InboundHooks {
  private readonly outcomes: OutcomeCounter<InboundOutcome>;
  private hooks = new Map<string, { hook: Hook; results: InboundResult[] }>();

  constructor(config: LiveConfig, registry: Registry) {
    const help = 'Calls to incoming webhooks, by outcome.';
    this.outcomes = new OutcomeCounter(registry, 'hopgate_inbound_total', help, INBOUND_OUTCOMES, 'inbound');
    config.follow((file) => {
      const hooks = inboundHooks(file);
      return () => this.changeTo(hooks);
    });
  }

  find(name: string): Hook {
    const found = this.hooks.get(name);
    if (found) return found.hook;
    throw new Problem(
      'route-not-found',
      `There is no incoming webhook ${quote(name)}. Add it under "inbound" in CONFIG_FILE.`,
    );
  }

  record({ name }: Hook, result: Omit<InboundResult, 'at'>): void {
    const kept = this.hooks.get(name);
    if (!kept) return;
    this.outcomes.count(result.outcome, name);
    // Keep only the latest result of each unverified kind, so that unauthenticated senders cannot push the provider's
    // calls off the list.
    const unverified = result.outcome === 'unauthenticated' || result.outcome === 'unread';
    const others = kept.results.filter(({ outcome }) => !unverified || outcome !== result.outcome);
    kept.results = [{ at: new Date().toISOString(), ...result }, ...others].slice(0, RESULTS_KEPT);
  }

  states(caller: Caller): InboundStates {
    caller.requireScope('monitor');
    const items = [...this.hooks.values()].map(({ hook: { name, providerName, target }, results }) => ({
      name,
      provider: providerName,
      [target.kind]: target.name,
      lastResults: results,
    }));
    return { items };
  }

  private changeTo(hooks: Hook[]): void {
    const before = this.hooks;
    this.hooks = new Map(hooks.map((hook) => [hook.name, { hook, results: before.get(hook.name)?.results ?? [] }]));
    for (const name of this.hooks.keys()) this.outcomes.add(name);
    for (const name of before.keys()) if (!this.hooks.has(name)) this.outcomes.remove(name);
  }
}
