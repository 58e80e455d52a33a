import { Injectable } from '@nestjs/common';
import { Broker } from '../../broker/broker.js';
import { Control } from '../../broker/control.js';
import { hasCode } from '../../broker/dialect/broker-errors.js';
import { Drain } from '../../core/lifecycle/drain.js';
import { pause } from '../../core/lifecycle/waiting.js';
import { Log } from '../../core/logging/log.js';
import type { Target } from '../../core/message/names.js';

const RETRY_INTERVAL_MS = 5000;

/**
 * Warns about schemas whose target does not exist, because a schema with a misspelt name checks nothing. This is not an
 * error, since the target may be declared later.
 */
@Injectable()
export class SchemaTargets {
  private unchecked = new Map<string, Target>();
  private checking = false;

  constructor(
    private readonly broker: Broker,
    private readonly control: Control,
    private readonly drain: Drain,
    private readonly log: Log,
  ) {}

  /**
   * Checks the targets once the broker is ready, which is after the definitions file has been applied. A later call
   * replaces the list of targets.
   */
  async warnOfMissing(targets: Target[]): Promise<void> {
    this.unchecked = new Map(targets.map((target) => [`${target.kind} ${target.name}`, target]));
    if (this.checking || targets.length === 0) return;
    this.checking = true;
    const { signal } = this.drain;
    while (this.unchecked.size > 0 && !signal.aborted) {
      await this.broker.whenReady(signal);
      for (const [key, target] of this.unchecked) await this.check(key, target);
      if (this.unchecked.size > 0) await pause(RETRY_INTERVAL_MS, signal);
    }
    this.checking = false;
  }

  private async check(key: string, target: Target): Promise<void> {
    const failure = await this.control.inspect(target).then(
      () => undefined,
      (error: unknown) => error,
    );
    if (hasCode(failure, 'broker-unavailable') || !this.unchecked.delete(key)) return;
    if (hasCode(failure, `${target.kind}-not-found`))
      this.log.warn('A schema is for a target that does not exist', { [target.kind]: target.name });
    else if (failure)
      this.log.failure('The target of a schema could not be checked', failure, { [target.kind]: target.name });
  }
}
