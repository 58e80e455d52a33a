import { Injectable } from '@nestjs/common';
import { Broker } from '../../../broker/broker.js';
import { EmptyBindings } from '../../../broker/dialect/empty-bindings.js';
import { Probes } from '../../../broker/dialect/probes.js';
import { BindingChannels } from '../../../broker/private-queues/binding-channels.js';
import { Log } from '../../../core/logging/log.js';
import { ExchangeInfo } from './exchange-info.js';
import { LiveQueue, type Subscriber } from './live-queue.js';

/** The group of every subscription that does not need to be isolated. */
export const DEFAULT_GROUP = '';

/** This replica's queues for subscribers: one for each exchange, and one for each isolated group. */
@Injectable()
export class LiveQueues {
  private readonly queues = new Map<string, { queue: LiveQueue; users: number }>();

  constructor(
    private readonly broker: Broker,
    private readonly binders: BindingChannels,
    private readonly probes: Probes,
    private readonly emptyBindings: EmptyBindings,
    private readonly log: Log,
  ) {}

  /**
   * Delivers messages to the subscriber until the signal aborts. If the subscriber must move to another group first,
   * returns the name of that group.
   */
  async feed(subscriber: Subscriber, group: string, signal: AbortSignal): Promise<string | undefined> {
    const { selection } = subscriber;
    const id = JSON.stringify([selection.exchange, group]);
    let entry = this.queues.get(id);
    if (!entry || entry.queue.ended) {
      const exchangeInfo = new ExchangeInfo(selection.exchange, this.probes, this.emptyBindings);
      entry = { queue: new LiveQueue(exchangeInfo, this.broker, this.binders, this.log), users: 0 };
      this.queues.set(id, entry);
    }
    const { queue } = entry;
    entry.users++;
    try {
      if (group !== selection.id && !(await queue.exchangeInfo.canShare(selection))) return selection.id;
      return await queue.feed(subscriber, signal);
    } finally {
      if (--entry.users === 0) {
        queue.close();
        if (this.queues.get(id) === entry) this.queues.delete(id);
      }
    }
  }
}
