import { Injectable } from '@nestjs/common';
import type { Caller } from '../../auth/caller.js';
import { Control } from '../../broker/control.js';
import { hasCode } from '../../broker/dialect/broker-errors.js';
import { deathsOf } from '../../broker/dialect/deaths.js';
import { QueueScans } from '../../broker/scanning/queue-scans.js';
import { Drain } from '../../core/lifecycle/drain.js';
import { COPY_HEADERS, type Incoming, type Outgoing } from '../../core/message/amqp-message.js';
import { copyFor } from '../../core/message/copy.js';
import { decodeBase64 } from '../../core/message/encode-body.js';
import { DEAD_SUFFIX, deadQueueOf } from '../../core/message/names.js';
import { Problem, quote } from '../../core/problem/problem.js';
import { matchOf } from '../../messaging/browse/browse.dto.js';
import { narrowTo } from '../../messaging/browse/fingerprints.js';
import { QueueBrowser } from '../../messaging/browse/queue-browser.js';
import type { MessageSelector } from '../../messaging/browse/scan-pass.js';
import { Progress } from '../../messaging/consume/progress.js';
import { PublishService } from '../../messaging/publish/publish.service.js';
import { restoreOriginal, wasDeadLetteredFrom } from './broker-dead-letter.js';
import { Retrier } from './retrier.js';
import type { BodyEdit, Redriven, RedriveRequest } from './retry.dto.js';

function namedDeadQueue(dead: string): Redriven {
  const owner = quote(dead.slice(0, -DEAD_SUFFIX.length));
  const detail =
    `Call redrive on the queue that the messages should return to, which is probably ${owner}. ` +
    `For any other queue, add {"from": ${quote(dead)}}.`;
  return { moved: 0, detail };
}

/** Whether the source is a queue that the broker dead-letters into, and not the gateway's own dead queue. */
const byBroker = (queue: string, { from }: RedriveRequest): boolean =>
  from !== undefined && from !== queue + DEAD_SUFFIX;

const isDeadLetter = (message: Incoming): boolean =>
  deathsOf(message).length > 0 || message.properties.headers?.[COPY_HEADERS.deadAt] !== undefined;

const SET_FROM = 'Set "from" to the queue that the broker dead-letters into.';

/** A scan that copies would mix a work queue's messages with the ones that are published meanwhile. */
function requireDeadLetter(from: string, head: Incoming): void {
  if (isDeadLetter(head)) return;
  throw new Problem(
    'wrong-queue-type',
    `The first message in ${quote(from)} is not a dead letter, and searching that queue could change its order. ${SET_FROM}`,
  );
}

function matcherOf(queue: string, request: RedriveRequest): (message: Incoming) => boolean {
  const matches = matchOf(request);
  return (message) =>
    matches?.(message) !== false && (!byBroker(queue, request) || wasDeadLetteredFrom(queue, message));
}

type Editor = (copy: Outgoing) => Promise<Outgoing>;

/** Moves dead messages back to their queue. A message leaves the dead queue only after its copy is confirmed. */
@Injectable()
export class Redriver {
  constructor(
    private readonly control: Control,
    private readonly scans: QueueScans,
    private readonly retrier: Retrier,
    private readonly browser: QueueBrowser,
    private readonly progress: Progress,
    private readonly publishing: PublishService,
    private readonly drain: Drain,
  ) {}

  async redrive(caller: Caller, queue: string, request: RedriveRequest): Promise<Redriven> {
    const { max, from, messageIds, fingerprints, reason, edit } = request;
    caller.require('configure', 'queue', queue);
    if (from !== undefined) this.checkSource(caller, queue, from);
    const editor = edit && this.editorFor(caller, queue, edit, fingerprints);
    this.drain.refuseIfStarted();
    await this.control.inspectQueue(queue);
    const source = from ?? deadQueueOf(queue);
    const ready = await this.scans
      .countReady(source)
      .catch((error: unknown) =>
        from === undefined && hasCode(error, 'queue-not-found') ? 0 : Promise.reject(error as Error),
      );
    if (ready === 0) return from === undefined && queue.endsWith(DEAD_SUFFIX) ? namedDeadQueue(queue) : { moved: 0 };
    const isMatch = matcherOf(queue, request);
    let hasDeadLetters = !byBroker(queue, request);
    const matches = (message: Incoming): boolean => {
      hasDeadLetters ||= isDeadLetter(message);
      return isMatch(message);
    };
    const selector: MessageSelector = {
      // Messages that are dead-lettered again during this redrive are left for the next one.
      max: Math.min(max, ready),
      matches: (from ?? messageIds ?? reason) === undefined ? 'all' : matches,
      checkHead: byBroker(queue, request) ? (head) => requireDeadLetter(source, head) : undefined,
      handle: (message) => this.sendBack(message, queue, caller.account.id, editor),
    };
    const moved = await this.browser.remove(caller, source, narrowTo(fingerprints, selector), 'moved');
    return hasDeadLetters ? { moved } : { moved, detail: `${quote(source)} contains no dead letters. ${SET_FROM}` };
  }

  private checkSource(caller: Caller, queue: string, from: string): void {
    if (from === queue)
      throw Problem.invalid('from', 'must be a different queue: the one that this queue dead-letters into');

    caller.require('read', 'queue', from);
  }

  /** An edited message is the caller's own content, so it is checked like a publish. */
  private editorFor(caller: Caller, queue: string, edit: BodyEdit, fingerprints?: string[]): Editor {
    caller.require('write', 'queue', queue);
    if (fingerprints?.length !== 1) throw Problem.invalid('edit', 'needs "fingerprints" with exactly one entry');
    const content = edit.encoding === 'base64' ? decodeBase64(edit.body, 'edit.body') : Buffer.from(edit.body);
    return async ({ properties, ...route }) => {
      // The original publisher must not appear as the author.
      const headers = { ...properties.headers };
      delete headers[COPY_HEADERS.userId];
      const contentType = edit.contentType ?? properties.contentType;
      // The old value would label plain text as compressed, or as another character set.
      const contentEncoding = edit.encoding === 'base64' ? properties.contentEncoding : undefined;
      const edited = { ...route, content, properties: { ...properties, contentType, contentEncoding, headers } };
      await this.publishing.checkSchema(edited);
      return edited;
    };
  }

  private async sendBack(dead: Incoming, queue: string, account: string, editor?: Editor): Promise<true> {
    const message = wasDeadLetteredFrom(queue, dead) ? restoreOriginal(dead) : dead;
    const copy = copyFor(queue, message, 1);
    await this.retrier.send(editor ? await editor(copy) : copy, account);
    this.progress.report(message, queue, 'retrying', 'Redriven');
    return true;
  }
}
