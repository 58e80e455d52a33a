import { randomUUID } from 'node:crypto';
import type { Broker } from '../../../broker/broker.js';
import type { Channel } from '../../../broker/connections/channel.js';
import { brokerUnavailable, hasCode } from '../../../broker/dialect/broker-errors.js';
import type { BindingCall, BindingChannels } from '../../../broker/private-queues/binding-channels.js';
import { CountedBindings, type Holder } from '../../../broker/private-queues/counted-bindings.js';
import { PrivateQueue } from '../../../broker/private-queues/private-queue.js';
import { Notifier } from '../../../core/lifecycle/waiting.js';
import type { Log } from '../../../core/logging/log.js';
import type { Incoming } from '../../../core/message/amqp-message.js';
import { Problem } from '../../../core/problem/problem.js';
import { Backlog, MAX_WAITING } from './backlog.js';
import { SharedMessage } from '../shared-message.js';
import type { ExchangeInfo } from './exchange-info.js';
import { SelectionIndex } from './selection-index.js';
import type { Selection } from './selection.js';

const CHECK_INTERVAL_MS = 1000;

export interface Subscriber {
  readonly selection: Selection;
  /** Called once the bindings exist. Every matching message that is published from then on will arrive. */
  onBound(): void;
  receive(broadcast: SharedMessage): void;
  onFallingBehind(): void;
}

/** A subscriber's membership of one queue. */
class Member implements Holder {
  readonly selection: Selection;
  readonly ended = new Notifier();
  load = 0;
  /** Why the membership ended: a problem, or the name of the group that the subscriber must move to. */
  outcome?: Problem | string;

  constructor(readonly subscriber: Subscriber) {
    this.selection = subscriber.selection;
  }

  end(outcome: Problem | string): void {
    this.outcome ??= outcome;
    this.ended.notify();
  }

  onRefused(problem: Problem): void {
    this.end(problem);
  }
}

/**
 * One broker queue that many subscriptions to an exchange share. It is declared for the first subscription, and it ends
 * when its channel closes.
 */
export class LiveQueue {
  /** Whether the queue is closed and can no longer be used. */
  ended = false;
  private readonly members = new Set<Member>();
  private readonly index = new SelectionIndex<Member>();
  private readonly backlog = new Backlog();
  private readonly closed = new Notifier();
  private opened?: Promise<CountedBindings>;

  constructor(
    readonly exchangeInfo: ExchangeInfo,
    private readonly broker: Broker,
    private readonly binders: BindingChannels,
    private readonly log: Log,
  ) {}

  /**
   * Delivers messages to the subscriber until the signal aborts. If the subscriber's messages flood the queue, returns
   * the name of the group that the subscriber must move to.
   */
  async feed(subscriber: Subscriber, signal: AbortSignal): Promise<string | undefined> {
    const wanted = await this.exchangeInfo.bindingsFor(subscriber.selection);
    this.opened ??= this.open();
    const bindings = await this.opened;
    if (this.ended) throw brokerUnavailable();
    const member = new Member(subscriber);
    this.members.add(member);
    try {
      // This is not awaited, so that a subscriber that leaves can withdraw the bindings that are still waiting.
      Promise.all(wanted.map((binding) => bindings.hold(binding, member))).then(
        () => this.admit(member),
        (error: unknown) => member.end(Problem.from(error)),
      );
      await member.ended.until(() => member.outcome !== undefined, undefined, signal);
      if (member.outcome instanceof Problem) throw member.outcome;
      return member.outcome;
    } finally {
      this.members.delete(member);
      this.index.delete(member);
      for (const binding of wanted) bindings.release(binding, member);
    }
  }

  /** Deletes the queue and all of its bindings. */
  close(): void {
    this.ended = true;
    this.closed.notify();
    const lost = brokerUnavailable();
    for (const member of this.members) member.end(lost);
  }

  private admit(member: Member): void {
    if (!this.members.has(member) || member.outcome !== undefined) return;
    this.index.add(member);
    member.subscriber.onBound();
  }

  private async open(): Promise<CountedBindings> {
    const channel = await this.broker.openChannel('live').catch((error: unknown) => this.closeAndThrow(error));
    const name = `hopgate.live.${randomUUID()}`;
    channel.onClosed(() => this.close());
    const queue = await PrivateQueue.open(channel, name, { 'x-max-length': MAX_WAITING }, (message) =>
      this.receive(message),
    ).catch((error: unknown) => {
      channel.close();
      return this.closeAndThrow(error);
    });
    const bindings = new CountedBindings(
      name,
      (operation) => this.changeBindings(channel, operation),
      (error) => this.logFailure(error),
    );
    void this.repeat(() => bindings.renew());
    void this.repeat(() => this.checkBacklog(queue)).then(() => queue.release());
    return bindings;
  }

  private async changeBindings(reader: Channel, operation: BindingCall): Promise<void> {
    try {
      await this.binders.run(reader, (declarations) =>
        this.ended ? Promise.reject(brokerUnavailable()) : operation(declarations),
      );
    } catch (error) {
      // If the queue no longer exists, the binding did not cause the error, so report an outage instead.
      throw this.ended || hasCode(error, 'queue-not-found') ? brokerUnavailable() : error;
    }
  }

  private closeAndThrow(error: unknown): never {
    this.close();
    throw error;
  }

  private async repeat(task: () => Promise<void>): Promise<void> {
    while (!(await this.closed.until(() => this.ended, CHECK_INTERVAL_MS)))
      await task().catch((error: unknown) => {
        this.logFailure(error);
        this.close();
      });
  }

  /** Failures are expected once the queue is closed, so they are not logged then. */
  private logFailure(error: unknown): void {
    if (!this.ended) this.log.failure('Maintenance of a queue for exchange subscribers failed', error);
  }

  private async checkBacklog(queue: PrivateQueue): Promise<void> {
    const ready = this.backlog.needsCount ? await queue.countReady() : 0;
    const members = [...this.members];
    if (ready > MAX_WAITING / 2) for (const { subscriber } of members) subscriber.onFallingBehind();
    const group = randomUUID();
    for (const member of this.backlog.flooded(ready, members)) member.end(group);
  }

  private receive(message: Incoming): void {
    const broadcast = new SharedMessage(message);
    this.backlog.note(broadcast.bytes);
    if (this.exchangeInfo.isFromOtherExchange(message)) return;
    for (const member of this.index.candidates(message)) {
      if (!member.selection.accepts(message, this.exchangeInfo.isDirect)) continue;
      member.load += broadcast.bytes;
      member.subscriber.receive(broadcast);
    }
  }
}
