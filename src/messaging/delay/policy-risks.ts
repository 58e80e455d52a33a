import { Injectable } from '@nestjs/common';
import { Registry } from 'prom-client';
import { ManagementApi } from '../../broker/management-api.js';
import { Log } from '../../core/logging/log.js';
import type { Table } from '../../core/message/amqp-message.js';
import { addScraped } from '../../metrics/scraped.js';
import { DUE, ENTRY_EXCHANGE as TOP_LEVEL } from './ladder.js';

const RISKS = {
  expires: 'delayed messages are deleted if no replica reaches the broker for that long',
  'message-ttl': 'messages are dropped if they stay due or undeliverable for that long',
  'max-length': 'new delayed messages are refused, and due messages are dropped if they accumulate',
  'max-length-bytes': 'new delayed messages are refused, and due messages are dropped if they accumulate',
  overflow: 'drop-head lets the broker lose messages as it moves them between queues',
  'delivery-limit': 'due messages are dropped if they are requeued that many times',
};

export type PolicySetting = keyof typeof RISKS;

const SETTINGS = Object.keys(RISKS) as PolicySetting[];
const REMEMBER_SYMPTOM_MS = 3_600_000;
const FIX =
  "Override policies on the gateway's queues with a policy of higher priority (do the same for operator policies): " +
  `rabbitmqctl set_policy -p VHOST --priority 1000 --apply-to queues hopgate '^hopgate\\.' '{"queue-leader-locator":"client-local"}'`;

function isHarmful(setting: PolicySetting, value: unknown): boolean {
  return setting === 'overflow'
    ? value !== undefined && value !== 'reject-publish'
    : typeof value === 'number' && value >= 0;
}

/**
 * Tracks the settings of operators' policies that can still lose delayed messages. A setting counts as a risk if the
 * management API reports it, or if the gateway observes one of its symptoms.
 */
@Injectable()
export class PolicyRisks {
  private reported: Table = {};
  /** For each setting, the time at which its last symptom stops counting as a risk. */
  private readonly symptomsUntil = new Map<PolicySetting, number>();

  constructor(
    private readonly management: ManagementApi,
    private readonly log: Log,
    registry: Registry,
  ) {
    addScraped(
      registry,
      'hopgate_delayed_policy_risk',
      'Is 1 while a broker policy with this setting applies to the delay queues and can lose delayed messages.',
      ['setting'],
      () => SETTINGS.map((setting) => [this.has(setting), { setting }]),
    );
  }

  get expiresMs(): number {
    return typeof this.reported.expires === 'number' ? this.reported.expires : Infinity;
  }

  has(setting: PolicySetting): boolean {
    return setting in this.reported || (this.symptomsUntil.get(setting) ?? 0) > performance.now();
  }

  /** @param atLeastMs the minimum time to remember the symptom, for a symptom that cannot recur sooner */
  noteSymptom(setting: PolicySetting, symptom: string, atLeastMs = 0): void {
    this.warnIfNew(setting, symptom);
    const until = performance.now() + Math.max(REMEMBER_SYMPTOM_MS, atLeastMs);
    this.symptomsUntil.set(setting, Math.max(until, this.symptomsUntil.get(setting) ?? 0));
  }

  async readPolicies(): Promise<void> {
    const [due, level] = await Promise.all([DUE, TOP_LEVEL].map((queue) => this.management.queue(queue)));
    if (!due?.policy || !level?.policy) return;
    const policy = { ...level.policy, ...due.policy };
    const harmful = SETTINGS.filter((setting) => isHarmful(setting, policy[setting]));
    for (const setting of harmful)
      this.warnIfNew(setting, `The management API shows it as ${JSON.stringify(policy[setting])}`);
    for (const setting of SETTINGS)
      if (setting in this.reported && !harmful.includes(setting)) this.symptomsUntil.delete(setting);
    this.reported = Object.fromEntries(harmful.map((setting) => [setting, policy[setting]]));
  }

  private warnIfNew(setting: PolicySetting, symptom: string): void {
    if (this.has(setting)) return;
    this.log.warn('A broker policy can lose delayed messages', { setting, risk: RISKS[setting], symptom, fix: FIX });
  }
}
