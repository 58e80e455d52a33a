import { Injectable } from '@nestjs/common';
import { isUtf8 } from 'node:buffer';
import type { Caller } from '../../auth/caller.js';
import { Control } from '../../broker/control.js';
import { QueueInspector } from '../../broker/queue-inspector.js';
import { Settings } from '../../core/config/settings.js';
import { runInSlices, SMALL_BYTES, type Steps } from '../../core/input/steps.js';
import { type Incoming, publishedTo } from '../../core/message/amqp-message.js';
import { quotedBody } from '../../core/message/body-json.js';
import { joinText, type Text, toBuffers } from '../../core/message/text.js';
import { Problem, quote } from '../../core/problem/problem.js';
import { Settler } from '../consume/leases/settler.js';
import { type Admission, PullService } from '../consume/pull/pull.service.js';
import { type CompatibleGet, MAX_GET_COUNT } from './compatible.dto.js';
import { snakeCaseJson } from './properties.js';

function* payloadOf(content: Buffer, mayBeText: boolean): Steps<{ isText: boolean; json: Text }> {
  const isText = mayBeText && isUtf8(content);
  if (content.length <= SMALL_BYTES)
    return { isText, json: JSON.stringify(content.toString(isText ? 'utf8' : 'base64')) };
  const { encoding, pieces } = yield* quotedBody(content, isText);
  return { isText: encoding === 'text', json: pieces };
}

function* render(messages: Incoming[], ready: number, { encoding, truncate }: CompatibleGet): Steps<Buffer[]> {
  const texts: Text[] = [];
  for (const [index, message] of messages.entries()) {
    const { fields, properties, content } = message;
    const { exchange, routingKey } = publishedTo(message);
    const { isText, json } = yield* payloadOf(content.subarray(0, truncate), encoding === 'auto');
    const envelope = JSON.stringify({
      payload_bytes: content.length,
      redelivered: fields.redelivered,
      exchange,
      routing_key: routingKey,
      message_count: ready + messages.length - 1 - index,
    });
    const ending = `,"payload_encoding":"${isText ? 'string' : 'base64'}"}`;
    texts.push(
      toBuffers(
        joinText([`${envelope.slice(0, -1)},"properties":${snakeCaseJson(properties)},"payload":`, json, ending]),
      ),
    );
    yield;
  }
  return toBuffers(joinText(['[', joinText(texts, ','), ']']));
}

/** Implements the management API's `get` as a pull that does not wait and is settled immediately. */
@Injectable()
export class Getter {
  constructor(
    private readonly pulls: PullService,
    private readonly settler: Settler,
    private readonly control: Control,
    private readonly inspector: QueueInspector,
    private readonly settings: Settings,
  ) {}

  /**
   * @param write sends the response, and returns whether it reached the client. Messages are removed only if it did.
   */
  async get(
    caller: Caller,
    queue: string,
    request: CompatibleGet,
    admit: Admission,
    write: (json: Buffer[]) => Promise<boolean>,
  ): Promise<void> {
    caller.require('read', 'queue', queue);
    const { count, ackmode } = request;
    if (count === 0) {
      await write(await this.buildResponse(queue, [], request));
      return;
    }
    const max = count < 0 ? MAX_GET_COUNT : Math.min(count, MAX_GET_COUNT);
    const terms = { max, waitMs: 0, autoAck: ackmode === 'ack_requeue_false', leaseMs: this.settings.MAX_LEASE_MS };
    const { deliveries, leases = [], finish } = await this.pulls.pull(caller, queue, terms, admit);
    const settle = (action: string): Promise<unknown> =>
      this.settler.settle(
        caller,
        queue,
        leases.map(({ receipt }) => receipt),
        { action },
      );
    let reached = false;
    try {
      if (deliveries.length === 0) await this.refuseIfBusy(queue);
      const json = await this.buildResponse(
        queue,
        deliveries.map(({ message }) => message),
        request,
      );
      // Requeue before responding, so that the caller's next `get` finds these messages.
      if (ackmode.endsWith('_true')) await settle('nack');
      reached = await write(json);
    } finally {
      finish(reached);
    }
    if (reached && ackmode === 'reject_requeue_false') await settle('reject');
  }

  /** An empty list would tell the caller that the queue is empty. */
  private async refuseIfBusy(queue: string): Promise<void> {
    if (!(await this.inspector.ofQueue(queue)).singleActiveConsumer) return;
    const { ready, consumers } = await this.control.inspectQueue(queue);
    if (ready === 0 || consumers === 0) return;
    throw new Problem(
      'queue-locked',
      `${quote(queue)} has messages, but only its single active consumer may receive them. Try again when that consumer has stopped.`,
    );
  }

  private async buildResponse(queue: string, messages: Incoming[], request: CompatibleGet): Promise<Buffer[]> {
    // A count of 0 skips the pull, so the inspection is the only check that the queue exists.
    const needsInspect = messages.length > 0 || request.count === 0;
    const ready = needsInspect ? (await this.control.inspectQueue(queue)).ready : 0;
    return runInSlices(render(messages, ready, request));
  }
}
