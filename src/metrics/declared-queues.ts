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
 * The latest queues that were declared through a gateway, whose depth matters even when nobody uses them. With no
 * management API to list them, replicas tell each other, and one that leaves hands its list to those that stay.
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
      void within(HAND_OVER_MS, this.tell([...this.isStream.rentries()] as Entry[])).then(() => (handingOver = 0));
    });
  }

  /** For a queue that the other replicas cannot know of. */
  announce(name: string, table: Table = {}): void {
    if (this.add(name, table)) void this.tell([[name, this.isStream.get(name) === true]]);
  }

  /** Returns whether the queue is watched from now on. Asking for a depth would keep one with an expiry alive. */
  add(name: string, table: Table = {}): boolean {
    const [wasWatched, expires] = [this.isStream.has(name), table['x-expires'] !== undefined];
    if (expires) this.forget(name);
    else this.isStream.set(name, table['x-queue-type'] === 'stream');
    return !wasWatched && !expires;
  }

  forget(name: string): void {
    this.isStream.delete(name);
  }

  private async tell(entries: Entry[]): Promise<void> {
    if (entries.length > 0 && !this.management.configured && !this.peers.lacksInbox)
      await this.peers.announce(QUEUES_DECLARED, entries);
  }
}
