import { CLIENT_BYTES, MessageSizes } from '../../broker/consuming/message-sizes.js';
import type { QueueScan } from '../../broker/scanning/queue-scan.js';
import type { Incoming } from '../../core/message/amqp-message.js';
import { tableMemory } from '../../core/message/field-table.js';

/**
 * A quorum queue puts what comes back behind what came back before, and keeps the order of one consumer's messages only.
 * So every look takes this many with one consumer, however few it wants, and leaves them as it found them.
 */
export const QUORUM_WINDOW = 1000;
const FIRST_WINDOW = 10;
const LARGEST_WINDOW = 500;
// Where a return can drop a message, none can be left for lack of room, so all of a window must fit in memory.
const CAREFUL_WINDOW = 16;
// Sizes are known only once messages have come, so a window can bring more than was planned.
const MAX_BYTES_KEPT = 4 * CLIENT_BYTES;

export const sizeOf = ({ content, properties }: Incoming): number =>
  content.length + tableMemory(properties.headers ?? {});

export interface MessageSelector {
  /** The most to remove. */
  max: number;
  /** Called for each message in order, until `max` are removed. Without it, every message matches. */
  matches?: (message: Incoming) => boolean;
  /** The message is removed if this gives true, stays if false, and stays and ends the picking if it throws. */
  handle(message: Incoming): Promise<boolean>;
}

export interface PassResult {
  removed: number;
  /** Whether it passed over a message that it should have removed, having no room for it. */
  skippedMatches: boolean;
  failure?: unknown;
}

/** With this, the messages that stay are copied round in order, and none is held. */
export interface Copying {
  /** Puts a confirmed copy of a message at the back of its queue, or throws. */
  requeue(message: Incoming): Promise<void>;
  /** Whether the queue is known to have a delivery limit that a return could pass. */
  hasDeliveryLimit: boolean;
}

/** One pass over the messages that a queue has now. Each leaves only after its `handle`, or its copy, has succeeded. */
export class ScanPass {
  private readonly sizes = new MessageSizes();
  private removed = 0;
  private skippedMatches = false;
  private copyFailed = false;
  private failure?: unknown;

  constructor(
    private readonly scan: QueueScan,
    private readonly selector: MessageSelector,
    private readonly signal: AbortSignal,
    private readonly copying?: Copying,
  ) {}

  /** @param inOneWindow for a quorum queue whose messages are held */
  async run(ready: number, inOneWindow: boolean): Promise<PassResult> {
    try {
      // A round of copies must be finished, or the order would be left turned.
      for (let left = ready; left > 0 && (this.copying ? !this.copyFailed : this.picking);) {
        const size = Math.min(left, inOneWindow ? QUORUM_WINDOW : this.windowSize());
        const taken = await this.window(size);
        left = taken < size || inOneWindow ? 0 : left - taken;
      }
    } catch (error) {
      this.failure ??= error;
    }
    return { removed: this.removed, skippedMatches: this.skippedMatches && this.picking, failure: this.failure };
  }

  private get picking(): boolean {
    return this.removed < this.selector.max && this.failure === undefined && !this.signal.aborted;
  }

  private windowSize(): number {
    const largest = this.copying?.hasDeliveryLimit ? CAREFUL_WINDOW : LARGEST_WINDOW;
    return this.sizes.known ? Math.min(largest, this.sizes.fit(CLIENT_BYTES)) : FIRST_WINDOW;
  }

  private async window(size: number): Promise<number> {
    const picked: Incoming[] = [];
    const kept: Incoming[] = [];
    let bytesKept = 0;
    const taken = await this.scan.take(size, (message) => {
      this.sizes.note(sizeOf(message));
      const isPicked = this.picking && (this.selector.matches?.(message) ?? true);
      const fits = bytesKept <= MAX_BYTES_KEPT || this.copying?.hasDeliveryLimit;
      this.skippedMatches ||= isPicked && !fits;
      if (!fits || !(isPicked || this.copying)) return;
      bytesKept += sizeOf(message);
      kept.push(message);
      if (isPicked) picked.push(message);
    });
    const done = new Set<Incoming>();
    // Each that is refused leaves its place to a later one.
    while (picked.length > 0 && this.picking)
      await Promise.all(
        picked.splice(0, this.selector.max - this.removed).map((message) => this.handle(message, done)),
      );
    if (this.copying) await Promise.all(kept.map((message) => this.copy(message, done)));
    await this.scan.ack(kept.filter((message) => done.has(message)).map(({ fields }) => fields.deliveryTag));
    return taken;
  }

  private async handle(message: Incoming, done: Set<Incoming>): Promise<void> {
    try {
      if (!(await this.selector.handle(message))) return;
      done.add(message);
      this.removed++;
    } catch (error) {
      this.failure ??= error;
    }
  }

  private async copy(message: Incoming, done: Set<Incoming>): Promise<void> {
    try {
      if (!done.has(message)) await this.copying?.requeue(message);
      done.add(message);
    } catch (error) {
      this.failure ??= error;
      this.copyFailed = true;
    }
  }
}
