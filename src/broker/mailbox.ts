import { randomBytes } from 'node:crypto';
import type { Log } from '../logging/log.js';
import type { Incoming } from '../message/amqp-message.js';
import { Problem } from '../problem/problem.js';
import { hasCode } from './broker-errors.js';
import type { Broker } from './broker.js';
import { PrivateQueue } from './private-queue.js';

export const ADDRESS_LENGTH = 12;
const MAX_WAITING_BYTES = 256 * 1024 * 1024;

function newAddress(): string {
  return randomBytes((ADDRESS_LENGTH * 3) / 4).toString('base64url');
}

/** A queue through which others reach this replica. It is open whenever the replica is ready. */
export class Mailbox {
  /** Changes with each connection, since the broker may still hold the old queue for one that it has not seen die. */
  address = newAddress();
  /** Set if the broker's user may not have such a queue. The rest of the gateway works without it. */
  refusal?: Problem;
  private queue?: PrivateQueue;

  constructor(
    private readonly broker: Broker,
    private readonly log: Log,
    private readonly prefix: string,
    private readonly receive: (message: Incoming) => void,
    private readonly onOpened?: (queue: PrivateQueue) => Promise<void> | void,
  ) {
    broker.prepareWith(() => this.open());
  }

  get name(): string {
    return this.prefix + this.address;
  }

  private async open(): Promise<void> {
    if (this.queue?.open) return;
    const channel = await this.broker.openChannel('consume');
    try {
      const queue = await PrivateQueue.open(
        channel,
        this.name,
        { 'x-max-length-bytes': MAX_WAITING_BYTES },
        this.receive,
      );
      await this.onOpened?.(queue);
      this.queue = queue;
      this.refusal = undefined;
      queue.onClosed(() => {
        this.address = newAddress();
        this.broker.prepareAgain();
      });
    } catch (error) {
      channel.close();
      this.address = newAddress();
      if (!hasCode(error, 'forbidden')) throw error;
      this.refusal = Problem.from(error);
      this.log.warn('The broker user needs every permission on ^hopgate\\. for replicas to work together', {
        cause: this.refusal.message,
      });
    }
  }
}
