import { Injectable, type OnApplicationBootstrap } from '@nestjs/common';
import { Registry } from 'prom-client';
import type { Caller } from '../../auth/caller.js';
import { Consumers } from '../../broker/consuming/consumers.js';
import { LiveConfig } from '../../core/config/live-config.js';
import { Background } from '../../core/lifecycle/background.js';
import { Drain } from '../../core/lifecycle/drain.js';
import { HeldBytes } from '../../core/limits/held-bytes.js';
import { Log } from '../../core/logging/log.js';
import { Progress } from '../../messaging/consume/progress.js';
import { Feeds } from '../../messaging/consume/supply/feeds.js';
import { OutcomeCounter } from '../../metrics/outcome-counter.js';
import { addScraped } from '../../metrics/scraped.js';
import { Traffic } from '../../metrics/traffic.js';
import { Tracing } from '../../operations/tracing/tracing.js';
import { Retrier } from '../retry/retrier.js';
import { type WebhookPlan, webhookPlans } from './webhook-plan.js';
import { WEBHOOK_OUTCOMES, type WebhookOutcome, type WebhookStates } from './webhook.dto.js';
import { Webhook } from './webhook.js';

/** Runs the webhooks in the config file. The API cannot add one, so a caller cannot make the gateway call a URL. */
@Injectable()
export class Webhooks implements OnApplicationBootstrap {
  private readonly outcomes: OutcomeCounter<WebhookOutcome>;
  private webhooks = new Map<string, Webhook>();
  private started = false;

  constructor(
    private readonly consumers: Consumers,
    private readonly feeds: Feeds,
    private readonly held: HeldBytes,
    private readonly traffic: Traffic,
    private readonly retrier: Retrier,
    private readonly progress: Progress,
    private readonly tracing: Tracing,
    private readonly log: Log,
    config: LiveConfig,
    drain: Drain,
    registry: Registry,
    private readonly background: Background,
  ) {
    addScraped(
      registry,
      'hopgate_webhook_paused',
      '1 while the target is down, or refuses the gateway.',
      ['webhook'],
      () => [...this.webhooks].map(([webhook, { breaker }]) => [breaker.paused, { webhook }]),
    );
    const help = 'Webhook calls, by the outcome for the message.';
    this.outcomes = new OutcomeCounter(registry, 'hopgate_webhook_attempts_total', help, WEBHOOK_OUTCOMES, 'webhook');
    config.follow((file) => {
      const plans = webhookPlans(file);
      return () => this.changeTo(plans);
    });
    drain.signal.addEventListener('abort', () => this.webhooks.forEach((webhook) => webhook.stop()));
  }

  onApplicationBootstrap(): void {
    this.started = true;
    for (const webhook of this.webhooks.values()) void webhook.run();
  }

  states(caller: Caller): WebhookStates {
    caller.requireScope('monitor');
    return { items: [...this.webhooks.values()].map(({ state }) => state) };
  }

  private changeTo(plans: WebhookPlan[]): void {
    const before = this.webhooks;
    this.webhooks = new Map(
      plans.map((plan) => {
        const running = before.get(plan.name);
        return [plan.name, running?.changeTo(plan) ? running : this.add(plan)];
      }),
    );
    for (const [name, webhook] of before) {
      if (this.webhooks.get(name) !== webhook) webhook.stop();
      if (!this.webhooks.has(name)) this.outcomes.remove(name);
    }
  }

  private add(plan: WebhookPlan): Webhook {
    const { consumers, feeds, progress, retrier, traffic, tracing, log, outcomes } = this;
    const count = (outcome: WebhookOutcome): void => {
      if (this.webhooks.has(plan.name)) outcomes.count(outcome, plan.name);
    };
    const webhook = new Webhook(plan, {
      consumers,
      feeds,
      budget: this.held.background,
      progress,
      retrier,
      traffic,
      tracing,
      log,
      count,
      closed: this.background.signal,
    });
    outcomes.add(plan.name);
    if (this.started) void webhook.run();
    return webhook;
  }
}
