import { Injectable } from '@nestjs/common';
import type { Caller } from '../../auth/caller.js';
import { hasCode, stopsAllPublishing } from '../../broker/dialect/broker-errors.js';
import { Publisher } from '../../broker/publishing/publisher.js';
import { QueueInspector } from '../../broker/queue-inspector.js';
import type { Incoming } from '../../core/message/amqp-message.js';
import { publicExchange } from '../../core/message/names.js';
import type { Problem } from '../../core/problem/problem.js';
import { chosenBy } from '../../messaging/browse/browse.dto.js';
import { Peeker } from '../../messaging/browse/peeker.js';
import { QueueBrowser } from '../../messaging/browse/queue-browser.js';
import { unpack, whyUndeliverable } from '../../messaging/delay/delayed-message.js';
import { UNDELIVERABLE } from '../../messaging/delay/ladder.js';
import type { SelectiveRedrive } from './retry.dto.js';

/** Peeks at and redrives the delayed messages that their targets refused. */
@Injectable()
export class Undeliverables {
  constructor(
    private readonly browser: QueueBrowser,
    private readonly peeker: Peeker,
    private readonly publisher: Publisher,
    private readonly inspector: QueueInspector,
  ) {}

  /** Returns each message as it would have been delivered, with its target and the reason for the failure. */
  async peek(caller: Caller, max: number): Promise<{ message: Incoming; more: object }[]> {
    caller.requireScope('admin');
    const packed = (await this.inspector.exists(UNDELIVERABLE))
      ? await this.peeker.peekUnchecked(UNDELIVERABLE, max)
      : [];
    return packed.map((message) => {
      const { exchange, routingKey, properties } = unpack(message)?.message ?? { ...message.fields, ...message };
      const target = exchange === '' ? { queue: routingKey } : { exchange: publicExchange(exchange), routingKey };
      return {
        message: { ...message, properties, fields: { ...message.fields, exchange, routingKey, redelivered: false } },
        more: { target, reason: whyUndeliverable(message) },
      };
    });
  }

  /** A message that its target still refuses stays in the queue, and does not block the others. */
  async redrive(
    caller: Caller,
    { max, reason = '', ...choice }: SelectiveRedrive,
  ): Promise<{ moved: number; refused: number }> {
    caller.requireScope('admin');
    const isChosen = chosenBy(choice);
    let refused = 0;
    const handle = async (packed: Incoming): Promise<boolean> => {
      const delayed = unpack(packed);
      const verdict = delayed && (await this.publisher.publish(delayed.message));
      if (stopsAllPublishing(verdict) || hasCode(verdict, 'confirm-timeout')) throw verdict as Problem;
      refused += Number(verdict !== 'routed');
      return verdict === 'routed';
    };
    const matches = (packed: Incoming): boolean => isChosen(packed) && whyUndeliverable(packed).includes(reason);
    const exists = await this.inspector.exists(UNDELIVERABLE);
    const moved = exists ? await this.browser.remove(caller, UNDELIVERABLE, { max, matches, handle }, 'moved') : 0;
    return { moved, refused };
  }
}
