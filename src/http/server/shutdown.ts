import { type BeforeApplicationShutdown, Injectable } from '@nestjs/common';
import { Settings } from '../../core/config/settings.js';
import { Drain } from '../../core/lifecycle/drain.js';
import { Log } from '../../core/logging/log.js';
import { Handover } from './handover.js';

/** Moves clients to other replicas and finishes the work in progress, before Nest closes the server. */
@Injectable()
export class Shutdown implements BeforeApplicationShutdown {
  constructor(
    private readonly handover: Handover,
    private readonly drain: Drain,
    private readonly settings: Settings,
    private readonly log: Log,
  ) {}

  async beforeApplicationShutdown(signal?: string): Promise<void> {
    const { SHUTDOWN_GRACE_MS: graceMs, SHUTDOWN_HANDOVER_MS } = this.settings;
    const deadline = performance.now() + graceMs;
    // Only SIGTERM starts a handover. A user who presses Ctrl-C is waiting, and has no other replica for the clients.
    // At least half of the grace period is kept for the drain.
    const handoverMs = signal === 'SIGTERM' ? Math.min(SHUTDOWN_HANDOVER_MS, graceMs / 2) : 0;
    this.log.info('Shutting down', { graceMs, handoverMs });
    const connections = await this.handover.run(handoverMs);
    if (handoverMs > 0) this.log.info('The handover has ended. New work is refused', { connections });
    const unfinished = await this.drain.run(deadline - performance.now(), (work) =>
      this.log.info('Waiting for work in progress. Send the signal again to exit now', work),
    );
    if (Object.keys(unfinished).length > 0)
      this.log.warn('SHUTDOWN_GRACE_MS is over. The broker will requeue unsettled messages', { unfinished });
  }
}
