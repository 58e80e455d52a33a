import { Injectable } from '@nestjs/common';
import pLimit, { type LimitFunction } from 'p-limit';
import { Problem } from '../problem/problem.js';
import { Broker } from './broker.js';
import type { Channel } from './channel.js';
import { Declarations } from './declarations.js';

const SAFE_CALLS_AT_ONCE = 32;
const MAX_WAITING_SAFE = 50_000;
const MAX_WAITING_RISKY = 1000;

type Operation<T> = (declarations: Declarations) => Promise<T>;

function enqueue<T>(limit: LimitFunction, maxWaiting: number, task: () => Promise<T>): Promise<T> {
  if (limit.pendingCount < maxWaiting) return limit(task);
  return Promise.reject(new Problem('overloaded', 'Too many topology calls are waiting for the broker. Try again.'));
}

/** Runs topology calls, each with a channel to itself, so that a refusal reaches only the call that earned it. */
@Injectable()
export class Control {
  private readonly safeCalls = pLimit(SAFE_CALLS_AT_ONCE);
  private readonly riskyCalls = pLimit(1);
  private readonly spare: Channel[] = [];
  private riskyChannel?: Channel;

  constructor(private readonly broker: Broker) {}

  /** For inspections and the gateway's own declarations, which can at worst close their channel. */
  safely<T>(operation: Operation<T>): Promise<T> {
    return enqueue(this.safeCalls, MAX_WAITING_SAFE, async () => {
      this.broker.requireConnected();
      let channel = this.spare.pop();
      while (channel && !channel.open) channel = this.spare.pop();
      channel ??= await this.broker.control.openChannel();
      try {
        return await channel.call((raw) => operation(new Declarations(raw)));
      } finally {
        if (channel.open) this.spare.push(channel);
      }
    });
  }

  /** For callers' declarations. The broker answers some by closing the connection, so they run one at a time on their own. */
  alone<T>(operation: Operation<T>): Promise<T> {
    return enqueue(this.riskyCalls, MAX_WAITING_RISKY, async () => {
      const link = this.broker.link('topology');
      if (!this.riskyChannel?.open) this.riskyChannel = await link.openChannel();
      try {
        return await this.riskyChannel.call((raw) => operation(new Declarations(raw)));
      } catch (error) {
        throw link.refusal?.code ? link.refusal.toProblem() : error;
      }
    });
  }
}
