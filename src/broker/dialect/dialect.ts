/** Describes the behaviour that differs between RabbitMQ releases. */
export class Dialect {
  private readonly release: number;

  /** @param version the version that the broker announces, such as 4.3.6 */
  constructor(readonly version = '0.0') {
    const [major = 0, minor = 0] = version.split('.').map((part) => parseInt(part) || 0);
    this.release = major * 1000 + minor;
  }

  /** How many times a quorum queue lets a message be requeued when no delivery limit is set. */
  get defaultDeliveryLimit(): number {
    return this.since(4, 0) ? 20 : Infinity;
  }

  /** Whether a queue that is declared without a type can get a type other than classic. */
  get hasDefaultQueueTypes(): boolean {
    return this.since(3, 11);
  }

  /** Whether `x-delivery-limit: -1` disables the limit. Older releases drop a message at its first requeue instead. */
  get acceptsUnlimitedDeliveries(): boolean {
    return this.since(4, 0);
  }

  /** Whether a nack sends a message to the end of a quorum queue that has no delivery limit. */
  get nackLosesPlace(): boolean {
    return !this.since(4, 0);
  }

  /**
   * Whether a classic queue activates the next single active consumer when the current one is cancelled. On older
   * releases, the queue stalls and then crashes at the next publish. Closing the channel works on every release.
   */
  get handsOverOnCancel(): boolean {
    return this.since(4, 0);
  }

  /**
   * Whether deleting a quorum queue unblocks the channels that it had blocked. On older releases, such a channel stays
   * blocked, and the broker stops reading its connection a few hundred messages later.
   */
  get unblocksAfterQueueDelete(): boolean {
    return this.since(4, 0);
  }

  /** Whether a quorum queue chooses its next single active consumer by priority, and not only by arrival. */
  get prioritisesWaitingConsumers(): boolean {
    return this.since(4, 0);
  }

  /** Whether basic.nack is exempt from the delivery limit, so that only basic.reject and lost channels count. */
  get nackIsFree(): boolean {
    return this.since(4, 3);
  }

  /**
   * Where the timeout for an unsettled delivery is set. With `consumer`, the timeout applies only to quorum queues, and
   * a consumer can override it. With `broker` or `queue`, a timeout closes the whole channel.
   */
  get consumerTimeoutOwner(): 'broker' | 'queue' | 'consumer' {
    if (this.since(4, 3)) return 'consumer';
    return this.since(3, 12) ? 'queue' : 'broker';
  }

  /**
   * Whether a binding with an empty key on one topic exchange may match on all topic exchanges. A feature flag fixes
   * this: see `EmptyBindings`.
   */
  get mayShareEmptyBindings(): boolean {
    return this.since(4, 3);
  }

  /** Whether the management API reports a queue's policy without its statistics, which lag by several seconds. */
  get showsPolicyAtOnce(): boolean {
    return this.since(4, 3);
  }

  private since(major: number, minor: number): boolean {
    return this.release >= major * 1000 + minor;
  }
}
