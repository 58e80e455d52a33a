import { Injectable } from '@nestjs/common';
import { randomUUID } from 'node:crypto';
import { Broker } from '../../broker/broker.js';
import { Control } from '../../broker/control.js';
import { hasCode, reachedLimit, refusalBehind } from '../../broker/dialect/broker-errors.js';
import { QueueInspector } from '../../broker/queue-inspector.js';
import { Drain } from '../../core/lifecycle/drain.js';
import { pause } from '../../core/lifecycle/waiting.js';
import { Log } from '../../core/logging/log.js';
import { RESERVED_PREFIX } from '../../core/message/names.js';
import { Problem } from '../../core/problem/problem.js';
import { declareLadder, declareShortcut, DUE, LADDER_QUEUES, SOON, UNDELIVERABLE } from './ladder.js';

// The capacity check briefly uses up the remaining queue limit. A refusal is remembered for this long, so that callers
// who keep retrying cannot trigger the check continuously.
const REMEMBER_REFUSAL_MS = 2000;

/** Declares the delay queues, but only if the broker's queue limit allows all of them. */
@Injectable()
export class LadderBuilder {
  /** Whether the short-delay queue exists. Delays work without it, but are slower. */
  hasShortcut = false;
  private built?: Promise<void>;
  private building = false;

  constructor(
    private readonly control: Control,
    private readonly inspector: QueueInspector,
    broker: Broker,
    private readonly drain: Drain,
    private readonly log: Log,
  ) {
    // The next connection may reach a broker on which the ladder was never declared.
    broker.control.onChange(() => (this.built = undefined));
  }

  ensure(): Promise<void> {
    this.built ??= this.build();
    return this.built;
  }

  /** Makes the next `ensure` declare the ladder again. Call it when a part of the ladder is found to be missing. */
  forget(): void {
    if (!this.building) this.built = undefined;
  }

  rebuild(): Promise<void> {
    this.forget();
    return this.ensure();
  }

  /** Rebuilds the ladder for a background task. After a failure, it logs and pauses so that the task does not spin. */
  async tryRebuild(): Promise<void> {
    try {
      await this.rebuild();
    } catch (error) {
      this.log.failure('The delay queues could not be declared again', error);
      await pause(1000, this.drain.signal);
    }
  }

  private async build(): Promise<void> {
    this.building = true;
    try {
      await this.requireCapacityFor(await this.countMissing());
      await this.control.runShared(declareLadder);
      this.hasShortcut = await this.addShortcut();
      this.building = false;
    } catch (error) {
      const reset = (): void => {
        this.built = undefined;
        this.building = false;
      };
      if (reachedLimit(error)) void pause(REMEMBER_REFUSAL_MS, this.drain.signal).then(reset);
      else reset();
      throw error;
    }
  }

  private async addShortcut(): Promise<boolean> {
    try {
      // This queue must not take the last free place from the canary queue, which protects messages from expiry.
      if (!(await this.inspector.exists(SOON))) await this.requireCapacityFor(2);
      await this.control.runShared(declareShortcut);
      return true;
    } catch (error) {
      if (reachedLimit(error) || hasCode(error, 'forbidden')) return false;
      throw error;
    }
  }

  private async countMissing(): Promise<number> {
    // These two queues are declared first, so if neither exists, the whole ladder is missing.
    if (!(await this.inspector.exists(UNDELIVERABLE)) && !(await this.inspector.exists(DUE)))
      return LADDER_QUEUES.length;
    let missing = 0;
    for (const queue of LADDER_QUEUES) missing += Number(!(await this.inspector.exists(queue)));
    return missing;
  }

  /**
   * Checks that the broker allows `count` more queues, by declaring temporary queues that never receive messages. A
   * partial ladder is useless and uses up the queue limit. Deleting it afterwards is not safe, because another replica
   * may have completed it and published to it.
   */
  private async requireCapacityFor(count: number): Promise<void> {
    const probes: string[] = [];
    try {
      await this.control.runShared(async (declarations) => {
        while (probes.length < count) {
          const name = `${RESERVED_PREFIX}probe.${randomUUID()}`;
          await declarations.declareQueue(name, { durable: false, exclusive: true });
          probes.push(name);
        }
      });
    } catch (error) {
      const cause = refusalBehind(error);
      if (cause?.limit === undefined) throw error;
      const detail = `Delays need ${count} more queues, and ${cause.limit} leaves room for ${probes.length}. Raise that limit.`;
      throw new Problem('overloaded', detail, { cause });
    } finally {
      await this.control.runShared(async (declarations) => {
        for (const name of probes) await declarations.deleteQueue(name, { ifUnused: false, ifEmpty: false });
      });
    }
  }
}
