import { Injectable } from '@nestjs/common';
import { Drain } from '../../core/lifecycle/drain.js';
import { pause } from '../../core/lifecycle/waiting.js';
import { Log } from '../../core/logging/log.js';
import { Problem, quote } from '../../core/problem/problem.js';
import { Broker } from '../broker.js';
import { Quarantine } from '../consuming/quarantine.js';
import { Control } from '../control.js';
import { slowTargetOf } from '../dialect/slow-target.js';
import type { QueueInfo } from '../queue-inspector.js';
import { Locks } from '../replicas/locks.js';
import { QueueScan } from './queue-scan.js';

// Each group of scans has this many slots.
const MAX_AT_ONCE = 4;
const COMMON_GROUP = '';
const MAX_WAITING = 200;
const SLOT_TIMEOUT_MS = 15_000;
const REQUEUE_TIMEOUT_MS = 10_000;
// This is added to the timeout. A classic queue needs about 0.02 ms for each message, and answers nothing meanwhile.
const REQUEUE_MS_PER_MESSAGE = 0.1;
const POLL_INTERVAL_MS = 10;

/**
 * Runs one scan of a queue at a time, across all replicas. A concurrent scan would not see the messages that the first
 * one holds, and would return an incomplete result.
 */
@Injectable()
export class QueueScans {
  /** The group of each running scan, by queue. */
  private readonly running = new Map<string, string>();
  private waiting = 0;

  constructor(
    private readonly broker: Broker,
    private readonly control: Control,
    private readonly locks: Locks,
    private readonly quarantine: Quarantine,
    private readonly drain: Drain,
    private readonly log: Log,
  ) {}

  /**
   * Runs a scan, and returns once the messages that it held are back in the queue.
   * @param group the caller's account, if the scan waits for a client. A slow client then occupies only its own slots.
   */
  run<T>(queue: string, info: QueueInfo, work: (scan: QueueScan) => Promise<T>, group?: string): Promise<T> {
    const runScan = async (): Promise<T> => {
      const scan = new QueueScan(await this.quarantine.openChannel(queue, 'consume'), queue, info);
      return work(scan).finally(() => this.end(queue, info, scan));
    };
    return this.withLock(queue, runScan, group);
  }

  /** Counts the ready messages, at a moment when no scan holds any of them. */
  countReady(queue: string): Promise<number> {
    return this.withLock(queue, async () => (await this.control.inspectQueue(queue)).ready);
  }

  /** Runs `work` while no scan holds any of the queue's messages. */
  async withLock<T>(queue: string, work: () => Promise<T>, group = COMMON_GROUP): Promise<T> {
    this.broker.requireReady();
    // Fail early on a stalled queue, so that it does not occupy one of the few scan slots.
    await this.control
      .inspectQueue(queue)
      .catch((error: unknown) => slowTargetOf(error) && Promise.reject(error as Error));
    const locked = await this.acquireSlot(queue, group);
    try {
      return await work();
    } finally {
      if (locked) await this.locks.release('scan', queue);
      this.running.delete(queue);
    }
  }

  private async end(queue: string, { type }: QueueInfo, scan: QueueScan): Promise<void> {
    const before = scan.held > 0 ? await this.control.inspectQueue(queue).catch(() => undefined) : undefined;
    await scan.end();
    if (scan.held === 0) return;
    const deadline = performance.now() + REQUEUE_TIMEOUT_MS + REQUEUE_MS_PER_MESSAGE * scan.held;
    for (let last = before?.ready ?? 0; performance.now() < deadline; await pause(POLL_INTERVAL_MS)) {
      const state = await this.control
        .inspectQueue(queue)
        .catch((error: unknown) => (slowTargetOf(error) ? ('busy' as const) : undefined));
      if (state === 'busy') continue;
      if (!state || !before || state.ready >= before.ready + scan.held) return;
      // A quorum queue counts the scan as a consumer until its messages are requeued. A classic queue only shows its
      // depth, which proves nothing while other consumers are active, so the wait ends in that case.
      const isRequeued = state.consumers !== before.consumers;
      if (type === 'quorum' ? isRequeued : state.consumers > 0 || state.ready < last) return;
      last = state.ready;
    }
  }

  /**
   * Waits for a scan slot and for the queue's lock. Returns false if the scan must run without the lock that other
   * replicas check.
   */
  private async acquireSlot(queue: string, group: string): Promise<boolean> {
    this.waiting++;
    try {
      for (const deadline = performance.now() + SLOT_TIMEOUT_MS; performance.now() < deadline;) {
        const inGroup = [...this.running.values()].filter((each) => each === group).length;
        const isFree = !this.running.has(queue) && inGroup < MAX_AT_ONCE;
        const outcome = isFree ? await this.lock(queue, group) : 'busy';
        if (outcome !== 'busy') return outcome === 'locked';
        // Only a scan that has to wait is refused, so a queue that stays locked does not affect the other queues.
        if (this.waiting > MAX_WAITING)
          throw new Problem('overloaded', 'Too many peeks, redrives or purges are waiting.');
        this.drain.refuseIfStarted();
        await pause(isFree ? 20 * POLL_INTERVAL_MS : POLL_INTERVAL_MS);
      }
    } finally {
      this.waiting--;
    }
    throw new Problem(
      'overloaded',
      `Timed out waiting to scan ${quote(queue)} behind other peeks, redrives or purges. Try again.`,
    );
  }

  /** If a limit or a missing permission prevents taking the lock, the scan runs without it. */
  private async lock(queue: string, group: string): Promise<'locked' | 'busy' | 'none'> {
    this.running.set(queue, group);
    const outcome = await this.locks.take('scan', queue).catch((error: unknown) => {
      this.running.delete(queue);
      throw error;
    });
    if (outcome === 'busy') this.running.delete(queue);
    if (!(outcome instanceof Problem)) return outcome;
    this.log.failure('A queue is scanned without the lock that other replicas check', outcome.code, { queue });
    return 'none';
  }
}
