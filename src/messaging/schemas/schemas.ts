import { Injectable, type OnApplicationShutdown } from '@nestjs/common';
import { setImmediate } from 'node:timers/promises';
import { LiveConfig } from '../../core/config/live-config.js';
import { Settings } from '../../core/config/settings.js';
import { SLICE_MS } from '../../core/input/steps.js';
import { Log } from '../../core/logging/log.js';
import type { Outgoing } from '../../core/message/amqp-message.js';
import { type FieldError, Problem } from '../../core/problem/problem.js';
import { findSchemaErrors, MAX_SCHEMA_ERRORS } from './find-schema-errors.js';
import { LargeChecks } from './large-checks.js';
import { type SchemaRule, schemaRules } from './schema-rule.js';
import { SchemaTargets } from './schema-targets.js';

function violation(errors: FieldError[]): Problem {
  const details = errors.slice(0, 3).map(({ field, message, index }) => {
    return `${index === undefined ? '' : `in message ${index}, `}${field || 'the body'} ${message}`;
  });
  return new Problem('schema-violation', `The body fails its schema: ${details.join('; ')}.`, {
    errors,
    published: 'no',
  });
}

/** Validates message bodies against the JSON Schemas in the config file. */
@Injectable()
export class Schemas implements OnApplicationShutdown {
  private byExchange = new Map<string, SchemaRule[]>();
  private readonly large = new LargeChecks();

  constructor(
    private readonly settings: Settings,
    config: LiveConfig,
    log: Log,
    targets: SchemaTargets,
  ) {
    config.follow((file) => {
      const warnings = new Set<string>();
      const byExchange = new Map<string, SchemaRule[]>();
      const rules = schemaRules(file, (warning) => warnings.add(warning));
      for (const rule of rules) byExchange.set(rule.exchange, [...(byExchange.get(rule.exchange) ?? []), rule]);
      return () => {
        this.byExchange = byExchange;
        for (const warning of warnings) log.warn('Part of a schema is ignored during validation', { warning });
        void targets.warnOfMissing(rules.map(({ target }) => target));
      };
    });
  }

  onApplicationShutdown(): void {
    this.large.end();
  }

  /** Checks messages that all go to one exchange. Returns undefined synchronously if no schema applies to them. */
  check(drafts: readonly { message: Outgoing }[]): Promise<void> | undefined {
    const rules = this.byExchange.get(drafts[0]?.message.exchange ?? '');
    const applies = rules?.some((rule) => drafts.some(({ message }) => rule.covers(message.routingKey)));
    return rules && applies ? this.checkAll(drafts, rules) : undefined;
  }

  private async checkAll(drafts: readonly { message: Outgoing }[], rules: SchemaRule[]): Promise<void> {
    const errors: FieldError[] = [];
    let sliceEnd = performance.now() + SLICE_MS;
    for (const [index, { message }] of drafts.entries()) {
      for (const rule of rules) {
        if (errors.length >= MAX_SCHEMA_ERRORS || !rule.covers(message.routingKey)) continue;
        const found = await this.errorsOf(message, rule);
        errors.push(...(drafts.length === 1 ? found : found.map((error) => ({ ...error, index }))));
      }
      if (performance.now() < sliceEnd) continue;
      await setImmediate();
      sliceEnd = performance.now() + SLICE_MS;
    }
    if (errors.length > 0) throw violation(errors.slice(0, MAX_SCHEMA_ERRORS));
  }

  private errorsOf({ content, properties }: Outgoing, rule: SchemaRule): FieldError[] | Promise<FieldError[]> {
    const inflateTo = /^(x-)?gzip$/i.test(properties.contentEncoding ?? '') ? this.settings.MAX_BODY_BYTES : undefined;
    if (inflateTo === undefined && content.length <= rule.quickBytes) return findSchemaErrors(rule.validate, content);
    return this.large.check({ source: rule.source, content, inflateTo });
  }
}
