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

// Finding out takes the free queues for a moment, so callers who keep trying must not drive it.
const REFUSE_MS = 2000;

/** Declares the delay queues, and only if there is room for all of them. */
@Injectable()
export class LadderBuilder {
  /** Whether the soon queue is there. Delays work without it, only slower. */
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
    // The next connection may reach a broker that has never seen the ladder.
    broker.control.onChange(() => (this.built = undefined));
  }

  ensure(): Promise<void> {
    this.built ??= this.build();
    return this.built;
  }

  /** For when a part turns out to be missing. */
  forget(): void {
    if (!this.building) this.built = undefined;
  }

  rebuild(): Promise<void> {
    this.forget();
    return this.ensure();
  }

  /** Rebuilds for background work. A failure is logged, and followed by a pause so that the work does not spin. */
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
      await this.requireRoomFor(await this.countMissing());
      await this.control.runShared(declareLadder);
      this.hasShortcut = await this.addShortcut();
      this.building = false;
    } catch (error) {
      const giveUp = (): void => {
        this.built = undefined;
        this.building = false;
      };
      if (reachedLimit(error)) void pause(REFUSE_MS, this.drain.signal).then(giveUp);
      else giveUp();
      throw error;
    }
  }

  private async addShortcut(): Promise<boolean> {
    try {
      // It must not take the last place from the canary, which keeps messages safe.
      if (!(await this.inspector.exists(SOON))) await this.requireRoomFor(2);
      await this.control.runShared(declareShortcut);
      return true;
    } catch (error) {
      if (reachedLimit(error) || hasCode(error, 'forbidden')) return false;
      throw error;
    }
  }

  private async countMissing(): Promise<number> {
    // These two are declared first.
    if (!(await this.inspector.exists(UNDELIVERABLE)) && !(await this.inspector.exists(DUE)))
      return LADDER_QUEUES.length;
    let missing = 0;
    for (const queue of LADDER_QUEUES) missing += Number(!(await this.inspector.exists(queue)));
    return missing;
  }

  /**
   * Half a ladder serves nobody and uses up a limit on queues. Taking it down again is not safe, as another replica may
   * have finished and filled it. So the room is first shown with queues that can hold nothing.
   */
  private async requireRoomFor(count: number): Promise<void> {
    const made: string[] = [];
    try {
      await this.control.runShared(async (declarations) => {
        while (made.length < count) {
          const name = `${RESERVED_PREFIX}probe.${randomUUID()}`;
          await declarations.declareQueue(name, { durable: false, exclusive: true });
          made.push(name);
        }
      });
    } catch (error) {
      const cause = refusalBehind(error);
      if (cause?.limit === undefined) throw error;
      const detail = `Delays need ${count} more queues, and ${cause.limit} leaves room for ${made.length}. Raise that limit.`;
      throw new Problem('overloaded', detail, { cause });
    } finally {
      await this.control.runShared(async (declarations) => {
        for (const name of made) await declarations.deleteQueue(name, { ifUnused: false, ifEmpty: false });
      });
    }
  }
}
