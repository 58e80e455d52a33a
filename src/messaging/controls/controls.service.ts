import { Injectable } from '@nestjs/common';
import type { Caller } from '../../auth/caller.js';
import { queueIsAStream } from '../../broker/consuming/channel/consumer-calls.js';
import { Control } from '../../broker/control.js';
import { hasCode } from '../../broker/dialect/broker-errors.js';
import { type QueueInfo, QueueInspector } from '../../broker/queue-inspector.js';
import { within } from '../../core/lifecycle/waiting.js';
import { Problem } from '../../core/problem/problem.js';
import { Database } from '../../stores/database/database.js';
import type { Controls, ControlsRequest } from './controls.dto.js';
import { NO_CONTROLS, orderByRefusal, QueueControls } from './queue-controls.js';
import { StoredControls } from './stored-controls.js';

const QUEUE_WAIT_MS = 1000;

@Injectable()
export class ControlsService {
  constructor(
    private readonly controls: QueueControls,
    private readonly stored: StoredControls,
    private readonly database: Database,
    private readonly control: Control,
    private readonly inspector: QueueInspector,
  ) {}

  async get(caller: Caller, queue: string): Promise<Controls> {
    caller.requireInspect('queue', queue);
    const info = await this.infoIfAvailable(queue);
    if (info) await this.controls.loading;
    return this.inEffect(queue, info);
  }

  async set(caller: Caller, queue: string, request: ControlsRequest): Promise<Controls> {
    caller.require('configure', 'queue', queue);
    this.database.requireConfigured('Controls that are set through the API');
    const info = await (request.orderBy ? this.checkedForOrder(queue) : this.infoIfAvailable(queue));
    if (info?.type === 'stream' && Object.values(request).some(Boolean)) throw queueIsAStream(queue);
    await this.stored.change(queue, request);
    return this.inEffect(queue, info);
  }

  private inEffect(queue: string, info: QueueInfo | undefined): Controls {
    if (info?.type === 'stream') return NO_CONTROLS;
    const controls = this.controls.of(queue);
    return info ? { ...controls, orderBy: this.controls.orderOf(queue, info) } : controls;
  }

  private async checkedForOrder(queue: string): Promise<QueueInfo> {
    this.inspector.forget(queue);
    const info = await this.inspector.ofQueue(queue);
    const refusal = orderByRefusal(queue, info);
    if (refusal) throw refusal;
    return info;
  }

  /**
   * Returns undefined if the broker or the queue does not answer, because that is when an operator needs to pause it.
   * The controls of a queue that an AMQP client has deleted can still be read and cleared.
   */
  private async infoIfAvailable(queue: string): Promise<QueueInfo | undefined> {
    const inspect = async (): Promise<QueueInfo> => {
      await this.control.inspectQueue(queue);
      return this.inspector.ofQueue(queue);
    };
    try {
      return await within(QUEUE_WAIT_MS, inspect());
    } catch (error) {
      if (Problem.from(error).transient) return undefined;
      if (hasCode(error, 'queue-not-found') && this.stored.queues.has(queue)) return undefined;
      throw error;
    }
  }
}
