import { Injectable, type OnApplicationBootstrap } from '@nestjs/common';
import { LRUCache } from 'lru-cache';
import { Broker } from '../../broker/broker.js';
import { Peers } from '../../broker/replicas/peers.js';
import { Background } from '../../core/lifecycle/background.js';
import { Notifier, within } from '../../core/lifecycle/waiting.js';
import { Log } from '../../core/logging/log.js';
import { Database } from '../../stores/database/database.js';
import { ControlTable, type Snapshot } from './control-table.js';
import type { Controls, ControlsRequest } from './controls.dto.js';

const SNAPSHOT = 'controls';
const SNAPSHOT_WANTED = 'controls-wanted';
// Replicas also announce each change, but a broker alarm blocks announcements.
const POLL_INTERVAL_MS = 1000;
const DATABASE_WAIT_MS = 1000;
const EMBEDDED_WAIT_MS = 60_000;
const PEERS_WAIT_MS = 1000;

/** This replica's copy of the controls in the database. No delivery waits for the database. */
@Injectable()
export class StoredControls implements OnApplicationBootstrap {
  queues = new Map<string, Controls>();
  /** Set for a short time after the start. Deliveries wait for it, so that none comes from a paused queue. */
  loading?: Promise<void>;
  private snapshot?: Snapshot;
  private readonly applied = new Notifier();
  private readonly listeners: (() => void)[] = [];
  /** When each queue was deleted, if its row has not been removed yet. */
  private readonly deletedAt = new LRUCache<string, number>({ max: 10_000 });
  constructor(
    private readonly table: ControlTable,
    private readonly database: Database,
    private readonly peers: Peers,
    private readonly broker: Broker,
    private readonly background: Background,
    private readonly log: Log,
  ) {
    if (!database.shared) return;
    peers.on<Snapshot>(SNAPSHOT, (snapshot) => this.isNewer(snapshot) && this.apply(snapshot));
    peers.on(SNAPSHOT_WANTED, () => this.announce());
  }

  /** False until the database or another replica has provided the controls. */
  get known(): boolean {
    return this.snapshot !== undefined || !this.database.inUse;
  }

  onApplicationBootstrap(): void {
    if (!this.database.inUse) return;
    this.loading = this.load().finally(() => (this.loading = undefined));
    // Only this process can change the embedded database.
    const needsPoll = (): boolean => this.database.shared || !this.known || this.deletedAt.size > 0;
    this.background.every(POLL_INTERVAL_MS, 'read the queue controls', () => needsPoll() && this.poll());
    this.background.every(POLL_INTERVAL_MS, 'ask for the queue controls', () => this.broker.ready && this.askPeers());
  }

  onChange(listener: () => void): void {
    this.listeners.push(listener);
  }

  async change(queue: string, request: ControlsRequest): Promise<void> {
    if (this.deletedAt.has(queue)) await this.removeRow(queue);
    await this.table.change(queue, request);
    await this.read();
    this.announce();
  }

  /** Removes the controls of a queue that was deleted. If the database is away, it does so when the database returns. */
  async remove(queue: string): Promise<void> {
    if (!this.database.inUse) return;
    this.deletedAt.set(queue, performance.now());
    const remove = async (): Promise<void> => {
      const { version } = this.snapshot ?? {};
      await this.removeRow(queue);
      await this.read();
      if (this.snapshot?.version !== version) this.announce();
    };
    const onFailure = this.log.onFailure('The controls of a deleted queue are not removed yet', { queue });
    await within(DATABASE_WAIT_MS, remove().catch(onFailure));
  }

  private async removeRow(queue: string): Promise<void> {
    const deletedAt = this.deletedAt.get(queue);
    if (deletedAt === undefined) return;
    await this.table.remove(queue, performance.now() - deletedAt);
    if (this.deletedAt.get(queue) === deletedAt) this.deletedAt.delete(queue);
  }

  private async poll(): Promise<void> {
    try {
      for (const queue of [...this.deletedAt.keys()]) await this.removeRow(queue);
      await this.read();
    } catch {
      // `Database` has logged the cause. The last known controls stay in effect.
    }
  }

  private async read(): Promise<void> {
    const before = this.snapshot;
    const snapshot = await this.table.read(before);
    // Times are compared only if reads overlap, because the database's clock can go back after a failover.
    if (this.snapshot === before || this.isNewer(snapshot)) this.apply(snapshot);
  }

  private async load(): Promise<void> {
    const { signal } = this.background;
    await within(this.database.shared ? DATABASE_WAIT_MS : EMBEDDED_WAIT_MS, this.poll());
    if (this.known) return;
    await this.broker.whenReady(signal);
    void this.askPeers();
    if (!(await this.applied.until(() => this.known, PEERS_WAIT_MS, signal)) && !signal.aborted)
      this.log.warn('Neither the database nor a replica has provided the queue controls, so only CONFIG_FILE applies');
  }

  private async askPeers(): Promise<void> {
    if (!this.known && this.database.shared) await this.peers.announce(SNAPSHOT_WANTED, null);
  }

  private announce(): void {
    if (this.snapshot && this.database.shared) void this.peers.announce(SNAPSHOT, this.snapshot);
  }

  private isNewer({ readAt }: Snapshot): boolean {
    return readAt > (this.snapshot?.readAt ?? 0);
  }

  private apply(snapshot: Snapshot): void {
    const isChange = snapshot.version !== this.snapshot?.version;
    this.snapshot = snapshot;
    if (!isChange) return;
    this.queues = new Map(snapshot.queues);
    for (const listener of this.listeners) listener();
    this.applied.notify();
  }
}
