import { Injectable } from '@nestjs/common';
import { LRUCache } from 'lru-cache';
import { Broker } from '../../../broker/broker.js';
import { Peers, TOPOLOGY_DELETED } from '../../../broker/replicas/peers.js';
import { Background } from '../../../core/lifecycle/background.js';
import type { Target } from '../../../core/message/names.js';
import type { Problem } from '../../../core/problem/problem.js';

const STATUSES = 'order-owners';
const STATUSES_WANTED = 'order-owners-wanted';
const ANNOUNCE_INTERVAL_MS = 1000;
const SILENCE_MS = 5000;

/** What an owner tells the other replicas about its queue. */
export interface OwnerStatus {
  queue: string;
  /** The number of messages that wait in the look-ahead. */
  held: number;
  /** See `WindowSize`. */
  reach?: number;
  released?: boolean;
}

interface Entry extends Pick<OwnerStatus, 'held' | 'reach'> {
  /** Undefined if the queue has no known owner. */
  address?: string;
  heardAt: number;
}

/** Tracks which other replica owns each ordered queue. This only routes pulls: a wrong entry cannot break the order. */
@Injectable()
export class Owners {
  private readonly entries = new LRUCache<string, Entry>({ max: 20_000 });
  private readonly listeners: ((queue: string) => void)[] = [];
  private ownStatuses = (): OwnerStatus[] => [];

  constructor(
    private readonly peers: Peers,
    private readonly broker: Broker,
    background: Background,
  ) {
    peers.on<{ from: string; statuses: OwnerStatus[] }>(STATUSES, ({ from, statuses }) => {
      if (from !== peers.address) for (const status of statuses) this.note(from, status);
    });
    peers.on(STATUSES_WANTED, () => this.announce());
    peers.on<Target>(TOPOLOGY_DELETED, ({ kind, name }) => kind === 'queue' && this.entries.delete(name));
    background.every(ANNOUNCE_INTERVAL_MS, 'announce the ordered queues', () => this.announce());
    background.every(ANNOUNCE_INTERVAL_MS, 'forget silent owners', () => this.forgetSilent());
  }

  get(queue: string): Entry | undefined {
    return this.entries.get(queue);
  }

  /** Calls the listener when a queue gains or loses its owner, on any replica. */
  onChange(listener: (queue: string) => void): void {
    this.listeners.push(listener);
  }

  report(ownStatuses: () => OwnerStatus[]): void {
    this.ownStatuses = ownStatuses;
  }

  /** Records that this replica has taken or released a queue, and tells the others. */
  async changeOwn(status: OwnerStatus): Promise<void> {
    this.set(status.queue, { held: 0, reach: status.reach, heardAt: 0 });
    await this.announce([status]);
  }

  /** Asks the owners to announce themselves. Returns the problem if that is not possible. */
  ask(): Promise<Problem | undefined> {
    return this.peers.announce(STATUSES_WANTED, null);
  }

  forget(queue: string, address: string): void {
    const entry = this.entries.get(queue);
    if (entry?.address === address) this.note(address, { queue, held: 0, reach: entry.reach, released: true });
  }

  notify(queue: string): void {
    for (const listener of this.listeners) listener(queue);
  }

  private async announce(statuses = this.ownStatuses()): Promise<void> {
    if (statuses.length > 0 && this.broker.ready && this.broker.blocked === undefined)
      await this.peers.announce(STATUSES, { from: this.peers.address, statuses });
  }

  private note(from: string, { queue, held, reach, released }: OwnerStatus): void {
    const before = this.entries.get(queue)?.address;
    if (released && before !== undefined && before !== from) return;
    const address = released ? undefined : from;
    this.set(queue, { address, held, reach, heardAt: performance.now() });
    if (address !== before) this.notify(queue);
  }

  private set(queue: string, entry: Entry): void {
    if (entry.address === undefined && entry.reach === undefined) this.entries.delete(queue);
    else this.entries.set(queue, entry);
  }

  /** An alarm silences every owner, so it does not show that one is gone. */
  private forgetSilent(): void {
    if (this.broker.blocked !== undefined) return;
    for (const [queue, { address, heardAt }] of [...this.entries.entries()])
      if (address !== undefined && performance.now() - heardAt > SILENCE_MS) this.forget(queue, address);
  }
}
