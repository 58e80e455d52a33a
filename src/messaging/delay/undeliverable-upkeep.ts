import { Injectable } from '@nestjs/common';
import { Control } from '../../broker/control.js';
import type { QueueState } from '../../broker/declarations.js';
import { Log } from '../../core/logging/log.js';
import { QueueBrowser } from '../browse/queue-browser.js';
import { UNDELIVERABLE } from './ladder.js';
import { PolicyRisks } from './policy-risks.js';

// Under an expiry whose length is not known.
const BLIND_PATIENCE_MS = 3000;

/**
 * Reads the undeliverable queue while it holds messages. Users peek at those and redrive them, so it takes its turn with
 * them and keeps the order. That can take seconds, which the levels cannot spare, so nobody waits for it.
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

  use({ consumers }: QueueState, onUsed: () => void): void {
    const onFailure = this.log.onFailure(
      'The undeliverable queue could not be read, so an expires policy could delete it',
    );
    if (this.readingSince === undefined) this.readInTurn().then(onUsed, onFailure);
    else if (consumers === 0 && this.mayExpire(performance.now() - this.readingSince))
      this.readOutOfTurn().catch(onFailure);
  }

  private mayExpire(waitedMs: number): boolean {
    const { expiresMs } = this.risks;
    return this.risks.has('expires') && waitedMs > (expiresMs === Infinity ? BLIND_PATIENCE_MS : expiresMs / 4);
  }

  private async readInTurn(): Promise<void> {
    this.readingSince = performance.now();
    try {
      await this.browser.touch(UNDELIVERABLE).catch(() => this.readOutOfTurn());
    } finally {
      this.readingSince = undefined;
    }
  }

  /** Better one message out of its place than all of them deleted. */
  private readOutOfTurn(): Promise<void> {
    return this.control.withHead(UNDELIVERABLE, () => Promise.resolve(false));
  }
}
