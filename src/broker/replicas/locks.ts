import { Injectable } from '@nestjs/common';
import { hash } from 'node:crypto';
import { Log } from '../../core/logging/log.js';
import { RESERVED_PREFIX } from '../../core/message/names.js';
import { Problem } from '../../core/problem/problem.js';
import { Control } from '../control.js';
import { hasCode, reachedLimit } from '../dialect/broker-errors.js';

type Purpose = 'scan' | 'order';

const nameOf = (purpose: Purpose, queue: string): string => `${RESERVED_PREFIX}${purpose}.${hash('sha1', queue)}`;

/**
 * Locks that one replica at a time can hold on a queue. A lock is an exclusive queue on the control connection, so the
 * broker releases it if that connection ends. It does not exclude other users on the same replica.
 */
@Injectable()
export class Locks {
  constructor(
    private readonly control: Control,
    private readonly log: Log,
  ) {}

  /** Returns the problem if a broker limit or a missing permission prevents this replica from taking any lock. */
  async take(purpose: Purpose, queue: string): Promise<'locked' | 'busy' | Problem> {
    try {
      await this.control.runShared((to) =>
        to.declareQueue(nameOf(purpose, queue), { durable: false, exclusive: true }),
      );
      return 'locked';
    } catch (error) {
      if (reachedLimit(error) || hasCode(error, 'forbidden')) return Problem.from(error);
      if (hasCode(error, 'queue-locked')) return 'busy';
      throw error;
    }
  }

  /** Whether another replica holds the lock. Like a failed `take`, it leaves an error in the broker's log. */
  async isHeldElsewhere(purpose: Purpose, queue: string): Promise<boolean> {
    try {
      await this.control.inspectQueue(nameOf(purpose, queue));
      return false;
    } catch (error) {
      if (hasCode(error, 'queue-not-found') || hasCode(error, 'forbidden')) return false;
      if (hasCode(error, 'queue-locked')) return true;
      throw error;
    }
  }

  /** Returns false if the lock is still held, because the control connection was too busy. */
  async release(purpose: Purpose, queue: string): Promise<boolean> {
    try {
      await this.control.runShared((to) => to.deleteQueue(nameOf(purpose, queue), { ifUnused: false, ifEmpty: false }));
      return true;
    } catch (error) {
      this.log.failure('A lock could not be released', error, { purpose, queue });
      return !hasCode(error, 'overloaded');
    }
  }
}
