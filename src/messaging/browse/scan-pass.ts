import { CLIENT_BYTES, MessageSizes } from '../../broker/consuming/message-sizes.js';
import type { QueueScan } from '../../broker/scanning/queue-scan.js';
import type { Incoming } from '../../core/message/amqp-message.js';
import { tableMemory } from '../../core/message/field-table.js';

/**
 * A quorum queue places requeued messages behind those that were requeued earlier, and keeps the order only among the
 * messages of one consumer. To leave the order unchanged, every scan fetches this many messages with one consumer, even
 * if it needs fewer.
 */
export const QUORUM_WINDOW = 1000;
const FIRST_WINDOW = 10;
const LARGEST_WINDOW = 500;
// If a requeue can drop a message, no message may be skipped for lack of memory. The whole window must therefore fit.
const DELIVERY_LIMIT_WINDOW = 16;
// Message sizes are known only after the messages arrive, so a window can be larger than planned.
const MAX_BYTES_KEPT = 4 * CLIENT_BYTES;

export const sizeOf = ({ content, properties }: Incoming): number =>
  content.length + tableMemory(properties.headers ?? {});

export interface MessageSelector {
  /** The most messages to remove. */
  max: number;
  /** Called for each message in order, until `max` are removed. */
  matches: ((message: Incoming) => boolean) | 'all';
  /** Throws if the queue's first message shows that it is the wrong queue to scan by copying. */
  checkHead?: (message: Incoming) => void;
  /**
   * Returns true to remove the message, and false to keep it. If it throws, the message stays and no more are selected.
   */
  handle(message: Incoming): Promise<boolean>;
  /** Called before the next window is fetched. Returns whether to select more messages. */
  afterWindow?(): Promise<boolean>;
}

export interface PassResult {
  removed: number;
  /** Whether a pass in one window skipped a matching message because of its memory limit. */
  skippedMatches: boolean;
  failure?: unknown;
}

/**
 * Makes a pass copy the remaining messages to the back of the queue in order, instead of holding and requeuing them.
 */
export interface Copying {
  /** Publishes a copy of a message to the back of its queue. Throws unless the broker confirms the copy. */
  requeue(message: Incoming): Promise<void>;
  /** Whether `requeue` published this message. From RabbitMQ 4.0, a copy with a priority overtakes other messages. */
  isCopy(message: Incoming): boolean;
  /** Whether a copy that the pass meets again can be held and requeued. Otherwise, it is copied once more. */
  holdsCopies: boolean;
  /** Whether the queue is known to have a delivery limit that a requeue could exceed. */
  hasDeliveryLimit: boolean;
  /** Is called for the first message, before any copy is made. If it throws, the message is requeued. */
  checkHead?(message: Incoming): void;
}

interface Window {
  taken: number;
  /** How many of the taken messages were copies that this pass had made. */
  copies: number;
  /** How many of them did not fit in memory, and were requeued for the next window. */
  givenBack: number;
}

/**
 * One pass over the messages that are currently in a queue. A message is acked only after `handle` has accepted it or
 * its copy is confirmed.
 */
export class ScanPass {
  private removed = 0;
  private satisfied = false;
  /** The copies that this pass has published and has not met again. */
  private copiesQueued = 0;
  private skippedMatches = false;
  private copyFailed = false;
  private failure?: unknown;

  constructor(
    private readonly scan: QueueScan,
    private readonly selector: MessageSelector,
    private readonly signal: AbortSignal,
    private readonly copying?: Copying,
    private readonly sizes = new MessageSizes(),
  ) {}

  /** @param inOneWindow set for a quorum queue whose messages are held and requeued: see `QUORUM_WINDOW` */
  async run(ready: number, inOneWindow: boolean): Promise<PassResult> {
    try {
      // A pass that copies must reach the end of the queue. Stopping early would leave the messages in rotated order.
      for (let left = ready, overtaking = 0; left > 0 && (this.copying ? !this.copyFailed : this.selecting);) {
        const size = Math.min(left + overtaking, inOneWindow ? QUORUM_WINDOW : this.windowSize());
        const { taken, copies, givenBack } = await this.window(size, inOneWindow);
        await this.afterWindow();
        overtaking = copies;
        left = (taken < size && givenBack === 0) || inOneWindow ? 0 : left - (taken - copies - givenBack);
        // If another consumer has taken the remaining messages, the pass would meet only its own copies, forever.
        if (copies > 0) left = Math.min(left, (await this.scan.countReady()) - this.copiesQueued);
      }
    } catch (error) {
      this.failure ??= error;
    }
    const skippedMatches = this.skippedMatches && this.removed < this.selector.max && !this.signal.aborted;
    return { removed: this.removed, skippedMatches, failure: this.failure };
  }

  private get selecting(): boolean {
    return this.removed < this.selector.max && !this.satisfied && this.failure === undefined && !this.signal.aborted;
  }

  private async afterWindow(): Promise<void> {
    try {
      if (this.selecting) this.satisfied = (await this.selector.afterWindow?.()) === false;
    } catch (error) {
      this.failure ??= error;
    }
  }

  private windowSize(): number {
    const largest = this.copying?.hasDeliveryLimit ? DELIVERY_LIMIT_WINDOW : LARGEST_WINDOW;
    if (this.sizes.known) return Math.min(largest, this.sizes.fit(CLIENT_BYTES));
    return this.copying?.checkHead ? 1 : FIRST_WINDOW;
  }

  private async window(size: number, isOnly: boolean): Promise<Window> {
    const selected: Incoming[] = [];
    const kept: Incoming[] = [];
    const excess: number[] = [];
    const isFirst = !this.sizes.known;
    let bytesKept = 0;
    let copies = 0;
    const taken = await this.scan.take(size, (message) => {
      this.sizes.note(sizeOf(message));
      const { matches } = this.selector;
      const fits = bytesKept <= MAX_BYTES_KEPT || this.copying?.hasDeliveryLimit;
      if (!fits && !isOnly) {
        excess.push(message.fields.deliveryTag);
        return;
      }
      const isCopy = this.copying?.isCopy(message) === true;
      copies += Number(isCopy);
      this.copiesQueued -= Number(isCopy);
      if (isCopy && this.copying?.holdsCopies) return;
      const isSelected = !isCopy && this.selecting && (matches === 'all' || matches(message));
      this.skippedMatches ||= isSelected && !fits;
      if (!fits || !(isSelected || this.copying)) return;
      bytesKept += sizeOf(message);
      kept.push(message);
      if (isSelected) selected.push(message);
    });
    if (isFirst && kept[0]) this.copying?.checkHead?.(kept[0]);
    const done = new Set<Incoming>();
    // If `handle` keeps a message, a later match is tried in its place.
    while (selected.length > 0 && this.selecting)
      await Promise.all(
        selected.splice(0, this.selector.max - this.removed).map((message) => this.handle(message, done)),
      );
    if (this.copying) await Promise.all(kept.map((message) => this.copy(message, done)));
    await this.scan.ack(kept.filter((message) => done.has(message)).map(({ fields }) => fields.deliveryTag));
    if (excess.length > 0) await this.scan.giveBack(excess);
    return { taken, copies, givenBack: excess.length };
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
      if (done.has(message)) return;
      await this.copying?.requeue(message);
      this.copiesQueued++;
      done.add(message);
    } catch (error) {
      this.failure ??= error;
      this.copyFailed = true;
    }
  }
}
