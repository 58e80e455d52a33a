import { randomBytes } from 'node:crypto';
import type { Background } from '../../core/lifecycle/background.js';
import type { Log } from '../../core/logging/log.js';
import type { Incoming } from '../../core/message/amqp-message.js';
import { Problem } from '../../core/problem/problem.js';
import type { Broker } from '../broker.js';
import { hasCode, reachedLimit } from '../dialect/broker-errors.js';
import { PrivateQueue } from '../private-queues/private-queue.js';

export const ADDRESS_LENGTH = 12;
const MAX_WAITING_BYTES = 256 * 1024 * 1024;

const RETRY_MS = 2000;
const CHECK_MS = 1000;
// The address prefix of a replica whose queue the broker refused. It stops other replicas from assuming that the
// replica is dead.
const REFUSED_PREFIX = '----';

export function wasRefused(address: string): boolean {
  return address.startsWith(REFUSED_PREFIX);
}

function newAddress(): string {
  return randomBytes((ADDRESS_LENGTH * 3) / 4).toString('base64url');
}

/**
 * A private queue on which this replica receives messages. Unless the broker refuses it, it is open whenever the
 * replica is ready.
 */
export class ReplicaQueue {
  /** Changes with each connection, because the broker keeps the old queue until it detects the lost connection. */
  address = newAddress();
  /** Set while permissions or a broker limit prevent declaring the queue. The rest of the gateway works without it. */
  refusal?: Problem;
  private queue?: PrivateQueue;
  private opening?: Promise<void>;

  constructor(
    private readonly broker: Broker,
    private readonly log: Log,
    background: Background,
    private readonly prefix: string,
    private readonly receive: (message: Incoming) => void,
    private readonly onOpened?: (queue: PrivateQueue) => Promise<void> | void,
  ) {
    broker.prepareWith(() => this.open());
    // Retry after a limit, which can clear at any time. A missing permission is checked again at the next connect.
    background.every(RETRY_MS, `declare ${prefix}*`, () => broker.ready && this.refusal?.transient && this.open());
    background.every(CHECK_MS, `check that ${prefix}* exists`, () => this.check());
  }

  get name(): string {
    return this.prefix + this.address;
  }

  private async open(): Promise<void> {
    if (this.queue?.open) return;
    try {
      this.opening ??= this.declare().finally(() => (this.opening = undefined));
      await this.opening;
      this.refusal = undefined;
    } catch (error) {
      if (hasCode(error, 'forbidden') || reachedLimit(error)) return this.continueWithoutQueue(Problem.from(error));
      if (!this.refusal) this.address = newAddress();
      throw error;
    }
  }

  /** If the queue is gone, its channel closes, and the replica declares a new one. */
  private async check(): Promise<void> {
    if (!this.queue?.open) return;
    try {
      await this.queue.countReady();
    } catch (error) {
      // A lost connection is logged elsewhere.
      if (hasCode(error, 'queue-not-found'))
        this.log.warn('The broker removed a queue of this replica without notice', { prefix: this.prefix });
    }
  }

  private async declare(): Promise<void> {
    const channel = await this.broker.openChannel('consume');
    try {
      const table = { 'x-max-length-bytes': MAX_WAITING_BYTES };
      const queue = await PrivateQueue.open(channel, this.name, table, this.receive);
      await this.onOpened?.(queue);
      this.queue = queue;
      queue.onClosed(() => {
        this.address = newAddress();
        this.broker.prepareAgain();
      });
    } catch (error) {
      channel.close();
      throw error;
    }
  }

  /**
   * Continues without the queue. The address stays the same during later retries, so receipts issued in the meantime
   * work on every replica once the queue exists.
   */
  private continueWithoutQueue(refusal: Problem): void {
    if (!this.refusal) {
      this.address = REFUSED_PREFIX + newAddress().slice(REFUSED_PREFIX.length);
      const message = refusal.transient
        ? 'A broker limit prevents declaring a queue that replicas need to work together'
        : 'The broker user needs every permission on ^hopgate\\. for replicas to work together';
      this.log.warn(message, { cause: refusal.message });
    }
    this.refusal = refusal;
  }
}
