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
const QUEUE_TIMEOUT_MS = 5000;
// Declaring, purging or deleting a large queue can be slow.
const CHANGE_TIMEOUT_MS = 30_000;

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
  const detail = `The broker has not finished a change to the ${kind} ${quote(name)}, and may still apply it. Try again.`;
  return new Problem('overloaded', detail, { cause: new SlowTarget(DEFAULT_EXCHANGE, name) });
}

function tooManyWaiting(): Promise<never> {
  return Promise.reject(new Problem('overloaded', 'Too many topology calls are waiting for the broker. Try again.'));
}

/**
 * Runs topology calls. Each call has its own channel, so a refusal by the broker fails only the call that caused it. A
 * call to a stalled queue does not return, so calls about the same queue run one at a time and do not delay calls about
 * other queues.
 */
@Injectable()
export class Control {
  private readonly sharedCalls = new Slots(MAX_SHARED_CALLS, 1);
  private readonly isolatedCalls = new Slots(1, 1);
  private readonly spare: Channel[] = [];
  /** The inspection of each queue that is waiting to start. Callers that ask before it starts share its result. */
  private readonly inspections = new Map<string, Promise<QueueState>>();
  private lastIsolated?: IsolatedCall;

  constructor(private readonly broker: Broker) {
    broker.quota.onShortage(() => this.spare.splice(1).forEach((channel) => channel.close()));
  }

  /** Runs an inspection or one of the gateway's own declarations. Their failure closes at most their own channel. */
  runShared<T>(operation: Operation<T>): Promise<T> {
    if (this.sharedCalls.waiting >= MAX_WAITING_SHARED) return tooManyWaiting();
    return this.sharedCalls.run(Symbol(), () => this.withChannel((channel) => declareOn(channel, operation)));
  }

  /** Like `runShared`, but for a call that the queue itself must answer, and that hangs if the queue is stalled. */
  runForQueue<T>(queue: string, operation: Operation<T>): Promise<T> {
    return this.runSeriallyFor(queue, () => this.withChannel((channel) => declareOn(channel, operation)));
  }

  inspectQueue(queue: string): Promise<QueueState> {
    const waiting = this.inspections.get(queue);
    if (waiting) return waiting;
    let isWaiting = true;
    const stopSharing = (): void => {
      if (isWaiting) this.inspections.delete(queue);
      isWaiting = false;
    };
    const inspection = this.runSeriallyFor(queue, () => {
      stopSharing();
      return this.withChannel((channel) => declareOn(channel, (declarations) => declarations.inspectQueue(queue)));
    });
    if (isWaiting) this.inspections.set(queue, inspection);
    inspection.catch(stopSharing);
    return inspection;
  }

  /** Throws the broker's refusal if the queue or exchange does not exist. */
  async inspect({ kind, name }: Target): Promise<void> {
    await (kind === 'queue' ? this.inspectQueue(name) : this.runShared((to) => to.inspectExchange(name)));
  }

  withHead(queue: string, finish: FinishHead): Promise<void> {
    return this.sharedCalls.run(Symbol(), () => this.withChannel((channel) => withHead(channel, queue, finish)));
  }

  /**
   * Runs a caller's declaration. The broker refuses some declarations by closing the connection, so they run one at a
   * time on a separate connection.
   * @param target the queue or exchange that the call changes
   */
  runIsolated<T>(operation: Operation<T>, target?: Target): Promise<T> {
    if (this.isolatedCalls.waiting >= MAX_WAITING_ISOLATED) return tooManyWaiting();
    const timeout = target && { ms: CHANGE_TIMEOUT_MS, error: () => stillChanging(target) };
    return this.isolatedCalls.run(
      target && `${target.kind} ${target.name}`,
      () => this.runOnIsolatedChannel(operation),
      { timeout },
    );
  }

  private runSeriallyFor<T>(queue: string, task: () => Promise<T>): Promise<T> {
    if (this.sharedCalls.waiting >= MAX_WAITING_SHARED) return tooManyWaiting();
    return this.sharedCalls.run(queue, task, {
      timeout: { ms: QUEUE_TIMEOUT_MS, error: () => queueNotAnswering(queue) },
    });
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

  /**
   * Reuses the previous call's channel if that call has finished. A call that hangs keeps its channel, and the next
   * call opens a new one. If the broker closes the connection, only the latest call can be the cause.
   */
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
