import { Injectable } from '@nestjs/common';
import type { Caller } from '../../auth/caller.js';
import { CLIENT_BYTES, MessageSizes } from '../../broker/consuming/message-sizes.js';
import type { QueueScan } from '../../broker/scanning/queue-scan.js';
import { QueueScans } from '../../broker/scanning/queue-scans.js';
import { Drain } from '../../core/lifecycle/drain.js';
import type { Incoming } from '../../core/message/amqp-message.js';
import { Problem, quote } from '../../core/problem/problem.js';
import { DEFAULT_PEEK_MAX, matchOf, type PeekRequest } from './browse.dto.js';
import { Copier } from './copier.js';
import { RequeueSafety, type RequeueVerdict } from './requeue-safety.js';
import { type MessageSelector, QUORUM_WINDOW, ScanPass, sizeOf } from './scan-pass.js';

const MAX_COPIES_FOR_HEAD = 10_000;

/** Receives the messages of a peek, a few at a time. The peek waits for it. */
export type Reader = (messages: Incoming[]) => Promise<void>;

interface Peek {
  queue: string;
  max: number;
  maxBytes: number;
  /** If this is absent, every message matches. */
  matches?: (message: Incoming) => boolean;
  read: Reader;
  signal: AbortSignal;
  /** The caller's account, if `read` waits for a client. */
  account?: string;
}

/** Collects the matching messages of one pass in `found`, and removes none. */
function collect({ max, maxBytes, matches }: Peek, found: Incoming[], flush?: Reader): MessageSelector {
  let [count, bytes] = [0, 0];
  const isFull = (): boolean => count >= max || bytes > maxBytes;
  return {
    max: Infinity,
    matches: (message) => {
      if (isFull() || matches?.(message) === false) return false;
      bytes += sizeOf(message);
      return ++count === 1 || bytes <= maxBytes;
    },
    handle: (message) => {
      found.push(message);
      return Promise.resolve(false);
    },
    afterWindow: async () => {
      await flush?.(found.splice(0));
      return !isFull();
    },
  };
}

/**
 * Reads messages without removing them. AMQP can only read from the head of a queue, so the messages are held and then
 * requeued. If requeuing could drop or reorder them, each message is instead replaced by a copy at the back.
 */
@Injectable()
export class Peeker {
  constructor(
    private readonly safety: RequeueSafety,
    private readonly scans: QueueScans,
    private readonly copier: Copier,
    private readonly drain: Drain,
  ) {}

  /** Returns the first matching messages, up to as many as fit in one response. */
  peek(caller: Caller, queue: string, request: PeekRequest): Promise<Incoming[]> {
    caller.require('read', 'queue', queue);
    const { max = Math.max(DEFAULT_PEEK_MAX, request.messageIds?.length ?? 0) } = request;
    if (max > QUORUM_WINDOW) {
      const advice = 'To get more, send Accept: application/x-ndjson';
      throw Problem.invalid('max', `must be a whole number from 1 to ${QUORUM_WINDOW}. ${advice}`);
    }
    return this.peekUnchecked(queue, max, matchOf(request));
  }

  /** Like `peek`, for one of the gateway's own queues. The calling service must check the caller's scopes. */
  async peekUnchecked(queue: string, max: number, matches?: Peek['matches']): Promise<Incoming[]> {
    const all: Incoming[] = [];
    const read: Reader = (messages) => Promise.resolve(void all.push(...messages));
    await this.run({ queue, max, maxBytes: CLIENT_BYTES, matches, read, signal: this.drain.signal });
    return all;
  }

  /** Passes any number of matching messages to `read`. Throws unless all of them were passed. */
  stream(caller: Caller, queue: string, request: PeekRequest, read: Reader, signal: AbortSignal): Promise<void> {
    caller.require('read', 'queue', queue);
    const { max = Infinity } = request;
    const account = caller.account.id;
    return this.run({ queue, max, maxBytes: Infinity, matches: matchOf(request), read, signal, account });
  }

  private async run(peek: Peek): Promise<void> {
    const { queue, signal, account } = peek;
    const safety = await this.safety.of(queue);
    const sizes = new MessageSizes();
    const scanOnce = (mustCopy: boolean): Promise<Incoming[] | undefined> =>
      this.scans.run(queue, safety.info, (scan) => this.pass(scan, peek, safety, sizes, mustCopy), account);
    const unread = (await scanOnce(false)) ?? (await scanOnce(true)) ?? [];
    this.drain.refuseIfStarted();
    signal.throwIfAborted();
    await peek.read(unread);
  }

  /**
   * Returns the matches that were not passed to `read`. Returns undefined if the pass had to fetch its messages in one
   * window, and they did not fit in memory.
   */
  private async pass(
    scan: QueueScan,
    peek: Peek,
    safety: RequeueVerdict,
    sizes: MessageSizes,
    mustCopy: boolean,
  ): Promise<Incoming[] | undefined> {
    const { queue, max, matches, signal } = peek;
    const { info, unsafeRequeue, onlyPolicyUnknown } = safety;
    const ready = await scan.countReady();
    const isHeadOnly = !matches && max <= QUORUM_WINDOW;
    // Copying rewrites the whole queue, which is too high a price for its first few messages.
    if (isHeadOnly && unsafeRequeue && (!onlyPolicyUnknown || ready > MAX_COPIES_FOR_HEAD))
      throw new Problem('wrong-queue-type', `${quote(queue)} cannot be peeked at. ${unsafeRequeue}`);
    const isQuorum = info.type === 'quorum';
    const copies = mustCopy || unsafeRequeue !== undefined || (isQuorum && !isHeadOnly && ready > QUORUM_WINDOW);
    const inOneWindow = isQuorum && !copies;
    const found: Incoming[] = [];
    const selector = collect(peek, found, inOneWindow ? undefined : peek.read);
    const copying = copies ? this.copier.forPass(queue, safety) : undefined;
    const pass = new ScanPass(scan, selector, signal, copying, sizes);
    const result = await pass.run(isQuorum || matches ? ready : Math.min(ready, max), inOneWindow);
    if (result.failure) throw Problem.from(result.failure);
    return result.skippedMatches ? undefined : found;
  }
}
