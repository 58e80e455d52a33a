import { Injectable } from '@nestjs/common';
import { Control } from '../../broker/control.js';
import type { QueueState } from '../../broker/declarations.js';
import { Log } from '../../core/logging/log.js';
import { QueueBrowser } from '../browse/queue-browser.js';
import { UNDELIVERABLE } from './ladder.js';
import { PolicyRisks } from './policy-risks.js';

// How long to wait for the scan lock when an `expires` policy applies but its expiry time is unknown.
const UNKNOWN_EXPIRY_WAIT_MS = 3000;

/**
 * Keeps the undeliverable queue from expiring while it holds messages. Users peek at those messages and redrive them,
 * so this class takes the same scan lock and preserves the order. That can take seconds, and the levels cannot stay
 * unread for that long, so the read runs in the background.
 */
@Injectable()
export class UndeliverableUpkeep {
  private readingSince?: number;

  constructor(
    private readonly browser: QueueBrowser,
    private readonly control: Control,
    private readonly risks: PolicyRisks,
    private readonly log: Log,
  ) {}

  touch({ consumers }: QueueState, onTouched: () => void): void {
    const onFailure = this.log.onFailure(
      'The undeliverable queue could not be read, so an expires policy could delete it',
    );
    if (this.readingSince === undefined) this.readWithLock().then(onTouched, onFailure);
    else if (consumers === 0 && this.mayExpire(performance.now() - this.readingSince))
      this.readWithoutLock().catch(onFailure);
  }

  private mayExpire(waitedMs: number): boolean {
    const { expiresMs } = this.risks;
    return this.risks.has('expires') && waitedMs > (expiresMs === Infinity ? UNKNOWN_EXPIRY_WAIT_MS : expiresMs / 4);
  }

  private async readWithLock(): Promise<void> {
    this.readingSince = performance.now();
    try {
      await this.browser.touch(UNDELIVERABLE);
    } catch (error) {
      this.log.failure('The undeliverable queue is read without the scan lock', error);
      await this.readWithoutLock();
    } finally {
      this.readingSince = undefined;
    }
  }

  /** This can move one message out of order, which is better than letting the policy delete all of them. */
  private readWithoutLock(): Promise<void> {
    return this.control.withHead(UNDELIVERABLE, () => Promise.resolve(false));
  }
}
