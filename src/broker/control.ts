import { Injectable } from '@nestjs/common';
import { Slots } from '../core/limits/slots.js';
import { DEFAULT_EXCHANGE, type Target } from '../core/message/names.js';
import { Problem, quote } from '../core/problem/problem.js';
import { Broker } from './broker.js';
import type { Channel } from './connections/channel.js';
import { Declarations, type QueueState } from './declarations.js';
import { connectionLost } from './dialect/broker-errors.js';
import { SlowTarget } from './dialect/slow-target.js';
import { type FinishHead, withHead } from './scanning/with-head.js';

const MAX_SHARED_CALLS = 32;
const MAX_WAITING_SHARED = 50_000;
const MAX_WAITING_ISOLATED = 1000;
const ANSWER_MS = 5000;
// Declaring, purging or deleting a large queue can take a while.
const CHANGE_MS = 30_000;

type Operation<T> = (declarations: Declarations) => Promise<T>;

interface IsolatedCall {
  channel?: Channel;
  done: boolean;
}

export function queueNotAnswering(queue: string): Problem {
  return new Problem('overloaded', `The queue ${quote(queue)} is not answering. Try again.`, {
    cause: new SlowTarget(DEFAULT_EXCHANGE, queue),
  });
}

function stillChanging({ kind, name }: Target): Problem {
  const detail = `The broker has not finished a change to the ${kind} ${quote(name)}, and may still make it. Try again.`;
  return new Problem('overloaded', detail, { cause: new SlowTarget(DEFAULT_EXCHANGE, name) });
}

function tooManyWaiting(): Promise<never> {
  return Promise.reject(new Problem('overloaded', 'Too many topology calls are waiting for the broker. Try again.'));
}

/**
 * Runs topology calls, each with a channel to itself, so that a refusal reaches only the call that earned it. A call to
 * a stalled queue does not return, so calls about one queue run one at a time, and hold up no others.
 */
@Injectable()
export class Control {
  private readonly sharedCalls = new Slots(MAX_SHARED_CALLS, 1);
  private readonly isolatedCalls = new Slots(1, 1);
  private readonly spare: Channel[] = [];
  /** For each queue, the inspection that has not started yet. All who ask meanwhile share it. */
  private readonly inspections = new Map<string, Promise<QueueState>>();
  private lastIsolated?: IsolatedCall;

  constructor(private readonly broker: Broker) {
    broker.quota.onShortage(() => this.spare.splice(1).forEach((channel) => channel.close()));
  }

  /** For inspections and the gateway's own declarations, which can at worst close their channel. */
  runShared<T>(operation: Operation<T>): Promise<T> {
    if (this.sharedCalls.waiting >= MAX_WAITING_SHARED) return tooManyWaiting();
    return this.sharedCalls.run(Symbol(), () => this.withChannel((channel) => declareOn(channel, operation)));
  }

  /** As `runShared`, for a call that the queue itself must answer. */
  runForQueue<T>(queue: string, operation: Operation<T>): Promise<T> {
    return this.inLineFor(queue, () => this.withChannel((channel) => declareOn(channel, operation)));
  }

  inspectQueue(queue: string): Promise<QueueState> {
    const waiting = this.inspections.get(queue);
    if (waiting) return waiting;
    let isWaiting = true;
    const stopSharing = (): void => {
      if (isWaiting) this.inspections.delete(queue);
      isWaiting = false;
    };
    const inspection = this.inLineFor(queue, () => {
      stopSharing();
      return this.withChannel((channel) => declareOn(channel, (declarations) => declarations.inspectQueue(queue)));
    });
    if (isWaiting) this.inspections.set(queue, inspection);
    inspection.catch(stopSharing);
    return inspection;
  }

  /** Throws the broker's refusal if there is no such queue or exchange. */
  async inspect({ kind, name }: Target): Promise<void> {
    await (kind === 'queue' ? this.inspectQueue(name) : this.runShared((to) => to.inspectExchange(name)));
  }

  withHead(queue: string, finish: FinishHead): Promise<void> {
    return this.sharedCalls.run(Symbol(), () => this.withChannel((channel) => withHead(channel, queue, finish)));
  }

  /**
   * For callers' declarations. The broker answers some by closing the connection, so they run one at a time on their own.
   * @param target what the call changes
   */
  runIsolated<T>(operation: Operation<T>, target?: Target): Promise<T> {
    if (this.isolatedCalls.waiting >= MAX_WAITING_ISOLATED) return tooManyWaiting();
    const timeout = target && { ms: CHANGE_MS, error: () => stillChanging(target) };
    return this.isolatedCalls.run(
      target && `${target.kind} ${target.name}`,
      () => this.runOnIsolatedChannel(operation),
      { timeout },
    );
  }

  private inLineFor<T>(queue: string, task: () => Promise<T>): Promise<T> {
    if (this.sharedCalls.waiting >= MAX_WAITING_SHARED) return tooManyWaiting();
    return this.sharedCalls.run(queue, task, { timeout: { ms: ANSWER_MS, error: () => queueNotAnswering(queue) } });
  }

  private async withChannel<T>(use: (channel: Channel) => Promise<T>): Promise<T> {
    this.broker.requireConnected();
    let channel = this.spare.pop();
    while (channel && !channel.open) channel = this.spare.pop();
    channel ??= await this.broker.quota.admit(1, () => this.broker.control.openChannel());
    try {
      return await use(channel);
    } finally {
      if (this.spare.length >= MAX_SHARED_CALLS) channel.close();
      if (channel.open) this.spare.push(channel);
    }
  }

  /** A call that hangs keeps its channel, and the next one opens another. Only the latest can have closed the connection. */
  private async runOnIsolatedChannel<T>(operation: Operation<T>): Promise<T> {
    const last = this.lastIsolated;
    const call: IsolatedCall = { channel: last?.done && last.channel?.open ? last.channel : undefined, done: false };
    this.lastIsolated = call;
    try {
      call.channel ??= await this.broker.pool('topology').open(1);
      return await declareOn(call.channel, operation);
    } catch (error) {
      const refusal = call.channel?.connectionRefusal;
      if (!refusal?.code) throw error;
      throw this.lastIsolated === call ? refusal.toProblem() : connectionLost();
    } finally {
      call.done = true;
      if (this.lastIsolated !== call) call.channel?.close();
    }
  }
}

function declareOn<T>(channel: Channel, operation: Operation<T>): Promise<T> {
  return channel.call((raw) => operation(new Declarations(raw)));
}
