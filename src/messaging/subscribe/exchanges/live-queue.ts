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
import { Broadcast } from './broadcast.js';
import type { ExchangeInfo } from './exchange-info.js';
import { SelectionIndex } from './selection-index.js';
import type { Selection } from './selection.js';

const CHECK_EVERY_MS = 1000;

export interface Subscriber {
  readonly selection: Selection;
  /** Whatever is published from now on will arrive. */
  onBound(): void;
  receive(broadcast: Broadcast): void;
  onFallingBehind(): void;
}

/** A subscriber's time on one queue. */
class Member implements Holder {
  readonly selection: Selection;
  readonly ended = new Notifier();
  load = 0;
  /** Why it is over: a problem, or the name of the group that it must move to. */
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

/** One broker queue for many subscriptions to an exchange. It is declared for the first, and ends with its channel. */
export class LiveQueue {
  /** Set once it is of no more use. */
  ended = false;
  private readonly members = new Set<Member>();
  private readonly index = new SelectionIndex<Member>();
  private readonly backlog = new Backlog();
  private readonly closed = new Notifier();
  private opened?: Promise<CountedBindings>;

  constructor(
    readonly facts: ExchangeInfo,
    private readonly broker: Broker,
    private readonly binders: BindingChannels,
    private readonly log: Log,
  ) {}

  /** Feeds the subscriber until the signal aborts. Returns the name of a group if it is flooded and must move there. */
  async feed(subscriber: Subscriber, signal: AbortSignal): Promise<string | undefined> {
    const wanted = await this.facts.bindingsFor(subscriber.selection);
    this.opened ??= this.open();
    const bindings = await this.opened;
    if (this.ended) throw brokerUnavailable();
    const member = new Member(subscriber);
    this.members.add(member);
    try {
      // Not awaited, so that a subscriber that leaves takes its bindings out of the line for the broker.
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

  /** Deletes the queue, and with it all its bindings. */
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
    const channel = await this.broker.openChannel('live').catch((error: unknown) => this.giveUp(error));
    const name = `hopgate.live.${randomUUID()}`;
    channel.onClosed(() => this.close());
    const queue = await PrivateQueue.open(channel, name, { 'x-max-length': MAX_WAITING }, (message) =>
      this.receive(message),
    ).catch((error: unknown) => {
      channel.close();
      return this.giveUp(error);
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
      // A queue that is gone is no fault of the binding's.
      throw this.ended || hasCode(error, 'queue-not-found') ? brokerUnavailable() : error;
    }
  }

  private giveUp(error: unknown): never {
    this.close();
    throw error;
  }

  private async repeat(task: () => Promise<void>): Promise<void> {
    while (!(await this.closed.until(() => this.ended, CHECK_EVERY_MS)))
      await task().catch((error: unknown) => {
        this.logFailure(error);
        this.close();
      });
  }

  /** Calls fail as a matter of course once the queue is closed. */
  private logFailure(error: unknown): void {
    if (!this.ended) this.log.failure("The upkeep of a subscribers' queue failed", error);
  }

  private async checkBacklog(queue: PrivateQueue): Promise<void> {
    const ready = this.backlog.quiet ? 0 : await queue.countReady();
    const members = [...this.members];
    if (ready > MAX_WAITING / 2) for (const { subscriber } of members) subscriber.onFallingBehind();
    const group = randomUUID();
    for (const member of this.backlog.flooded(ready, members)) member.end(group);
  }

  private receive(message: Incoming): void {
    const broadcast = new Broadcast(message);
    this.backlog.note(broadcast.bytes);
    if (this.facts.isFromOtherExchange(message)) return;
    for (const member of this.index.candidates(message)) {
      if (!member.selection.accepts(message, this.facts.isDirect)) continue;
      member.load += broadcast.bytes;
      member.subscriber.receive(broadcast);
    }
  }
}
