import { Injectable } from '@nestjs/common';
import { Registry } from 'prom-client';
import { ManagementApi } from '../../broker/management-api.js';
import { Log } from '../../core/logging/log.js';
import type { Table } from '../../core/message/amqp-message.js';
import { addScraped } from '../../metrics/scraped.js';
import { DUE, ENTRY_EXCHANGE as TOP_LEVEL } from './ladder.js';

const RISKS = {
  expires: 'they are deleted if no replica reaches the broker for that long',
  'message-ttl': 'they are dropped if they are due, or undeliverable, for that long',
  'max-length': 'new ones are refused, and due ones are dropped if they pile up',
  'max-length-bytes': 'new ones are refused, and due ones are dropped if they pile up',
  overflow: 'drop-head lets the broker lose them as it moves them between queues',
  'delivery-limit': 'due ones are dropped if they go back that often',
};

export type PolicySetting = keyof typeof RISKS;

const SETTINGS = Object.keys(RISKS) as PolicySetting[];
const REMEMBER_SIGN_MS = 3_600_000;
const FIX =
  "Keep policies off the gateway's queues, with one of higher priority (and the same for operator policies): " +
  `rabbitmqctl set_policy -p VHOST --priority 1000 --apply-to queues hopgate '^hopgate\\.' '{"queue-leader-locator":"client-local"}'`;

function isHarmful(setting: PolicySetting, value: unknown): boolean {
  return setting === 'overflow'
    ? value !== undefined && value !== 'reject-publish'
    : typeof value === 'number' && value >= 0;
}

/** Which settings of operators' policies can still lose delayed messages, as the management API tells or signs show. */
@Injectable()
export class PolicyRisks {
  private told: Table = {};
  /** When each sign stops counting. */
  private readonly signs = new Map<PolicySetting, number>();

  constructor(
    private readonly management: ManagementApi,
    private readonly log: Log,
    registry: Registry,
  ) {
    addScraped(
      registry,
      'hopgate_delayed_policy_risk',
      'Is 1 while a broker policy with this setting reaches the delay queues, and so can lose delayed messages.',
      ['setting'],
      () => SETTINGS.map((setting) => [this.has(setting), { setting }]),
    );
  }

  get expiresMs(): number {
    return typeof this.told.expires === 'number' ? this.told.expires : Infinity;
  }

  has(setting: PolicySetting): boolean {
    return setting in this.told || (this.signs.get(setting) ?? 0) > performance.now();
  }

  /** @param atLeastMs for a sign that cannot show again sooner */
  noteSymptom(setting: PolicySetting, sign: string, atLeastMs = 0): void {
    this.warnIfNew(setting, sign);
    const until = performance.now() + Math.max(REMEMBER_SIGN_MS, atLeastMs);
    this.signs.set(setting, Math.max(until, this.signs.get(setting) ?? 0));
  }

  async readPolicies(): Promise<void> {
    const [due, level] = await Promise.all([DUE, TOP_LEVEL].map((queue) => this.management.queue(queue)));
    if (!due?.policy || !level?.policy) return;
    const policy = { ...level.policy, ...due.policy };
    const harmful = SETTINGS.filter((setting) => isHarmful(setting, policy[setting]));
    for (const setting of harmful)
      this.warnIfNew(setting, `The management API shows it as ${JSON.stringify(policy[setting])}`);
    for (const setting of SETTINGS) if (setting in this.told && !harmful.includes(setting)) this.signs.delete(setting);
    this.told = Object.fromEntries(harmful.map((setting) => [setting, policy[setting]]));
  }

  private warnIfNew(setting: PolicySetting, sign: string): void {
    if (this.has(setting)) return;
    this.log.warn('A broker policy can lose delayed messages', { setting, risk: RISKS[setting], sign, fix: FIX });
  }
}
