import { Injectable } from '@nestjs/common';
import { LRUCache } from 'lru-cache';
import { ManagementApi } from '../broker/management-api.js';
import { Peers, TOPOLOGY_DELETED } from '../broker/replicas/peers.js';
import { Drain } from '../core/lifecycle/drain.js';
import { within } from '../core/lifecycle/waiting.js';
import type { Table } from '../core/message/amqp-message.js';
import type { Target } from '../core/message/names.js';
import { MAX_NAMES } from './name-table.js';

const QUEUES_DECLARED = 'queues-declared';
const HAND_OVER_MS = 500;

type Entry = [name: string, isStream: boolean];

/**
 * Tracks the queues most recently declared through a gateway, so that their depth is reported even when they are idle.
 * If there is no management API to list them, the replicas announce them to each other. A replica that shuts down sends
 * its whole list to the others.
 */
@Injectable()
export class DeclaredQueues {
  readonly isStream = new LRUCache<string, boolean>({ max: MAX_NAMES });

  constructor(
    private readonly peers: Peers,
    private readonly management: ManagementApi,
    drain: Drain,
  ) {
    peers.on<Entry[]>(QUEUES_DECLARED, (entries) => entries.forEach((entry) => this.isStream.set(...entry)));
    peers.on<Target>(TOPOLOGY_DELETED, ({ kind, name }) => kind === 'queue' && this.forget(name));
    let handingOver = 0;
    drain.waitFor('queues to watch', () => handingOver);
    drain.signal.addEventListener('abort', () => {
      handingOver = 1;
      void within(HAND_OVER_MS, this.sendToPeers([...this.isStream.rentries()] as Entry[])).then(
        () => (handingOver = 0),
      );
    });
  }

  /** Watches a queue that was declared through this replica, and notifies the other replicas if it is new. */
  announce(name: string, table: Table = {}): void {
    if (this.add(name, table)) void this.sendToPeers([[name, this.isStream.get(name) === true]]);
  }

  /**
   * Watches a queue, and returns whether it was newly added. A queue with `x-expires` is never watched, because reading
   * its depth would prevent it from expiring.
   */
  add(name: string, table: Table = {}): boolean {
    const [wasWatched, expires] = [this.isStream.has(name), table['x-expires'] !== undefined];
    if (expires) this.forget(name);
    else this.isStream.set(name, table['x-queue-type'] === 'stream');
    return !wasWatched && !expires;
  }

  forget(name: string): void {
    this.isStream.delete(name);
  }

  private async sendToPeers(entries: Entry[]): Promise<void> {
    if (entries.length > 0 && !this.management.configured && !this.peers.lacksInbox)
      await this.peers.announce(QUEUES_DECLARED, entries);
  }
}
