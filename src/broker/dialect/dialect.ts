/** What differs between releases of RabbitMQ. */
export class Dialect {
  private readonly release: number;

  /** @param version as the broker announces it, such as 4.3.6 */
  constructor(readonly version = '0.0') {
    const [major = 0, minor = 0] = version.split('.').map((part) => parseInt(part) || 0);
    this.release = major * 1000 + minor;
  }

  /** How many returns a quorum queue allows a message when nobody has set a limit. */
  get defaultDeliveryLimit(): number {
    return this.since(4, 0) ? 20 : Infinity;
  }

  /** Whether a queue that is declared with no type can be anything but classic. */
  get hasDefaultQueueTypes(): boolean {
    return this.since(3, 11);
  }

  /** Whether `x-delivery-limit: -1` lifts the limit. Before, it drops a message at its first return. */
  get acceptsUnlimitedDeliveries(): boolean {
    return this.since(4, 0);
  }

  /** Whether a nack sends a message to the end of a quorum queue that has no delivery limit. */
  get nackLosesPlace(): boolean {
    return !this.since(4, 0);
  }

  /**
   * Whether a classic queue serves the next single active consumer when one is cancelled. Before, it stalls, and
   * crashes at the next publish. It has always done so when a channel closes.
   */
  get handsOverOnCancel(): boolean {
    return this.since(4, 0);
  }

  /**
   * Whether a channel that a quorum queue has blocked is released when that queue is deleted. Before, it stays blocked,
   * and the broker stops reading its connection a few hundred messages later.
   */
  get unblocksAfterQueueDelete(): boolean {
    return this.since(4, 0);
  }

  /** Whether basic.nack leaves the delivery limit alone, and only basic.reject and lost channels count against it. */
  get nackIsFree(): boolean {
    return this.since(4, 3);
  }

  /**
   * Whose setting ends a delivery that is held too long. A `consumer` may override it, and has one only on a quorum
   * queue. The others close the whole channel.
   */
  get consumerTimeoutOwner(): 'broker' | 'queue' | 'consumer' {
    if (this.since(4, 3)) return 'consumer';
    return this.since(3, 12) ? 'queue' : 'broker';
  }

  /** Whether, for want of a feature flag, an empty key bound on one topic exchange may match on all of them. */
  get mayShareEmptyBindings(): boolean {
    return this.since(4, 3);
  }

  /** Whether the management API gives a queue's policy without its statistics, which lag by seconds. */
  get showsPolicyAtOnce(): boolean {
    return this.since(4, 3);
  }

  private since(major: number, minor: number): boolean {
    return this.release >= major * 1000 + minor;
  }
}
