import { Injectable } from '@nestjs/common';
import type { Caller } from '../../auth/caller.js';
import { queueIsAStream } from '../../broker/consuming/channel/consumer-calls.js';
import { Control } from '../../broker/control.js';
import { QueueInspector } from '../../broker/queue-inspector.js';
import { QueueScans } from '../../broker/scanning/queue-scans.js';
import { Drain } from '../../core/lifecycle/drain.js';
import type { Incoming } from '../../core/message/amqp-message.js';
import { replacementOf } from '../../core/message/copy.js';
import { refuseReserved } from '../../core/message/names.js';
import { Problem } from '../../core/problem/problem.js';
import { matchOf } from '../../messaging/browse/browse.dto.js';
import { narrowTo } from '../../messaging/browse/fingerprints.js';
import { QueueBrowser } from '../../messaging/browse/queue-browser.js';
import { OrderedQueues } from '../../messaging/consume/order/ordered-queues.js';
import { PublishService } from '../../messaging/publish/publish.service.js';
import { Retrier } from './retrier.js';
import type { Moved, MoveRequest } from './retry.dto.js';

/** Moves messages to another queue. A message leaves its queue only after its copy is confirmed. */
@Injectable()
export class Mover {
  constructor(
    private readonly control: Control,
    private readonly inspector: QueueInspector,
    private readonly scans: QueueScans,
    private readonly browser: QueueBrowser,
    private readonly ordered: OrderedQueues,
    private readonly publishing: PublishService,
    private readonly retrier: Retrier,
    private readonly drain: Drain,
  ) {}

  async move(caller: Caller, queue: string, request: MoveRequest): Promise<Moved> {
    const { to, max = Infinity } = request;
    caller.require('read', 'queue', queue);
    refuseReserved(to);
    caller.require('write', 'queue', to);
    if (to === queue) throw Problem.invalid('to', 'must be a different queue');
    this.drain.refuseIfStarted();
    if ((await this.inspector.ofQueue(queue)).type === 'stream') throw queueIsAStream(queue);
    await this.control.inspectQueue(to);
    const ready = (await this.scans.countReady(queue)) + (await this.ordered.countHeld(queue));
    let checked = Promise.resolve();
    const handle = async (message: Incoming): Promise<true> => {
      const copy = replacementOf(to, message, false);
      // The checks are chained, so that the copies keep their order and none is sent after an invalid one.
      checked = checked.then(() => this.publishing.checkSchema(copy));
      await checked;
      await this.retrier.send(copy, caller.account.id);
      return true;
    };
    // Messages that arrive during the move are left for the next one.
    const selector = { max: Math.min(max, ready), matches: matchOf(request) ?? ('all' as const), handle };
    return { moved: await this.browser.remove(caller, queue, narrowTo(request.fingerprints, selector), 'moved') };
  }
}
