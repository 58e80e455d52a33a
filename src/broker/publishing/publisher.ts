import { Injectable } from '@nestjs/common';
import { Settings } from '../../core/config/settings.js';
import { Background } from '../../core/lifecycle/background.js';
import { Drain } from '../../core/lifecycle/drain.js';
import { Accounts, GATEWAY_ACCOUNT } from '../../core/limits/accounts.js';
import { Log } from '../../core/logging/log.js';
import type { Outgoing } from '../../core/message/amqp-message.js';
import { failsStreamConversion } from '../../core/message/conversion.js';
import { tableBytes } from '../../core/message/field-table.js';
import { Problem } from '../../core/problem/problem.js';
import { Broker } from '../broker.js';
import { brokerBlocked, connectionLost, crashedBroker } from '../dialect/broker-errors.js';
import { type SlowTarget, slowTargetOf } from '../dialect/slow-target.js';
import { InFlight, type Use } from './in-flight.js';
import { nameOf, targetOf } from './lane-target.js';
import { STALL_MS } from './lane.js';
import { Lanes, TICK_MS } from './lanes.js';
import { Publication, type PublishCall, type Sender, type Verdict } from './publication.js';
import { TrialPublisher } from './trial-publisher.js';

export type { Sender, Verdict };

const GATEWAY: Sender = { account: GATEWAY_ACCOUNT };
const MAX_PROPERTY_BYTES = 2400;

export interface PublishObserver {
  onConfirmed(seconds: number): void;
  onThrottled(target: SlowTarget): void;
}

/**
 * Publishes messages with confirms, within the in-flight budget. A message waits only for its own target. Nothing is
 * buffered for a later retry: a message that cannot be sent in time is refused.
 */
@Injectable()
export class Publisher {
  private unanswered = 0;
  private readonly lanes: Lanes;
  private readonly budget: InFlight;
  private readonly trials: TrialPublisher;
  private readonly observers: PublishObserver[] = [];
  /** The bodies of messages that were in flight when the broker crashed. */
  private readonly suspects = new WeakSet<Buffer>();

  constructor(
    private readonly broker: Broker,
    private readonly settings: Settings,
    accounts: Accounts,
    drain: Drain,
    log: Log,
    background: Background,
  ) {
    this.lanes = new Lanes(broker, settings, log);
    this.budget = new InFlight(settings, accounts, this.lanes.busy);
    this.trials = new TrialPublisher(broker, settings.CONFIRM_TIMEOUT_MS);
    broker.onBlocked((reason) => this.lanes.fail(brokerBlocked(reason)));
    broker.publishing.onChange(() => {
      if (broker.publishing.up) return;
      this.lanes.fail(connectionLost());
      this.lanes.reset();
    });
    background.every(TICK_MS, 'check unconfirmed messages', () => this.lanes.tick());
    drain.waitFor('confirms', () => this.unanswered);
  }

  /** The number of messages that are admitted but not yet confirmed. */
  get inFlight(): number {
    return this.budget.messages.used;
  }

  observe(observer: PublishObserver): void {
    this.observers.push(observer);
  }

  /** Returns the size of each message. Throws if the messages could not be sent even with none in flight. */
  check(messages: readonly Outgoing[]): number[] {
    const { blocked, publishing } = this.broker;
    this.broker.requireReady();
    if (blocked !== undefined) throw brokerBlocked(blocked);
    let total = 0;
    const sizes = messages.map(({ content, properties: { headers } }) => {
      const headerBytes = headers ? tableBytes(headers) : 0;
      // An oversized header frame makes the broker close the whole connection.
      if (headerBytes + MAX_PROPERTY_BYTES > publishing.frameMax) {
        const limit = `this broker's frame_max is ${publishing.frameMax} bytes`;
        throw Problem.invalid('headers', `must fit one AMQP frame, and ${limit}`);
      }
      total += content.length + headerBytes;
      return content.length + headerBytes;
    });
    this.budget.refuseIfTooLarge(messages.length, total);
    return sizes;
  }

  /**
   * Sends messages to one exchange in order, and returns a verdict for each. It rejects only if no message was sent.
   */
  send(messages: readonly Outgoing[], sender: Sender): Promise<Verdict[]> {
    return new Promise((resolve) => {
      const sizes = this.check(messages);
      const [head] = messages;
      if (!head) return resolve([]);
      const use = { account: sender.account, target: nameOf(targetOf(head)) };
      const lanes = this.lanes.of(head.exchange);
      const refusals = messages.map((message) => lanes.laneOf(message)?.refusal);
      const publications: Publication[] = [];
      const finish = (): void => {
        let next = 0;
        resolve(refusals.map((refusal) => refusal ?? (publications[next++]?.verdict as Verdict)));
      };
      const call = this.newCall(sender, use, publications, finish);
      let bytes = 0;
      for (const [index, message] of messages.entries()) {
        const [refusal, size = 0] = [refusals[index], sizes[index]];
        if (refusal) this.report(refusal);
        else {
          publications.push(new Publication(message, size, call));
          bytes += size;
        }
      }
      const [first] = publications;
      if (!first) return finish();
      if (!sender.pastBudget) this.budget.admit(use, publications.length, bytes, lanes.laneOf(first.message));
      this.budget.add(use, publications.length, bytes);
      this.unanswered += publications.length;
      lanes.send(publications);
    });
  }

  /**
   * Sends one message, and never throws. The message may be a copy of one that the gateway never validated. If it looks
   * unsafe, or was in flight when the broker crashed, it is therefore sent alone on a separate connection.
   */
  async publish(message: Outgoing, sender = GATEWAY): Promise<Verdict> {
    try {
      if (this.suspects.has(message.content) || failsStreamConversion(message.properties)) {
        this.check([message]);
        return await this.trials.publish(message);
      }
      const [verdict] = await this.send([message], sender);
      if (crashedBroker(verdict)) this.suspects.add(message.content);
      return verdict as Verdict;
    } catch (error) {
      return Problem.from(error).withPublished('no');
    }
  }

  private newCall(sender: Sender, use: Use, publications: Publication[], onAllAnswered: () => void): PublishCall {
    const { CONFIRM_TIMEOUT_MS } = this.settings;
    const started = performance.now();
    const deadline = started + CONFIRM_TIMEOUT_MS;
    let answered = 0;
    return {
      sender,
      deadline,
      // A message sent after this time would probably time out with `published: 'maybe'`.
      sendBy: deadline - Math.min(STALL_MS, CONFIRM_TIMEOUT_MS / 4),
      onRelease: ({ bytes }) => this.budget.add(use, -1, -bytes),
      onAnswer: (verdict) => {
        this.unanswered--;
        if (verdict instanceof Problem) this.report(verdict);
        else for (const observer of this.observers) observer.onConfirmed((performance.now() - started) / 1000);
        if (++answered === publications.length) onAllAnswered();
      },
    };
  }

  private report(problem: Problem): void {
    const target = slowTargetOf(problem);
    if (target) for (const observer of this.observers) observer.onThrottled(target);
  }
}
