import type { ConfirmChannel as AmqpConfirmChannel, Message } from 'amqplib';
import type { Incoming } from '../../core/message/amqp-message.js';
import { messageOf, Problem } from '../../core/problem/problem.js';
import { publishMandatory } from '../connections/amqplib-internals.js';
import { type Channel, isIllegalOperation } from '../connections/channel.js';
import type { ManagedConnection } from '../connections/managed-connection.js';
import { brokerUnavailable } from '../dialect/broker-errors.js';
import type { KnownLimits } from './known-limits.js';
import { findReturned } from './match-return.js';
import { type Publication, refuse } from './publication.js';

// How long a channel stays in use after its first nack. A full queue nacks every message, and must not cause a new
// channel to be opened for each one.
const RENEW_AFTER_NACK_MS = 500;

/** How much a channel may have unconfirmed. One message is always allowed, whatever its size. */
export interface Window {
  readonly messages: number;
  readonly bytes: number;
  /** Whether other channels use the same connection. */
  readonly isShared: boolean;
}

export interface ChannelUser {
  readonly limits: KnownLimits;
  onConfirm(publication: Publication, acked: boolean): void;
  /** @param failure undefined if the broker refused only one message, so that the others can still be sent */
  onClosed(failure: Problem | undefined): void;
}

function rejected(): Problem {
  return new Problem(
    'broker-rejected',
    'The broker refused the message, most likely because a queue is full. Other matching queues, or a ' +
      'dead-letter exchange, may have accepted it. Try again later.',
    { published: 'maybe' },
  );
}

/** A channel in confirm mode that produces a verdict for each message it sends. It has one user at a time. */
export class ConfirmChannel {
  user?: ChannelUser;
  /** The messages that are sent but not yet confirmed, oldest first. */
  readonly sent = new Set<Publication>();
  sentBytes = 0;
  private firstNackAt = Infinity;

  private constructor(
    private readonly channel: Channel<AmqpConfirmChannel>,
    readonly connection: ManagedConnection,
    readonly window: Window,
  ) {
    channel.raw.on('return', (message: Message) => this.onReturn(message));
    channel.onClosed((failure) => this.onClosed(failure));
  }

  static async open(connection: ManagedConnection, window: Window): Promise<ConfirmChannel> {
    return new ConfirmChannel(await connection.openConfirmChannel(), connection, window);
  }

  get open(): boolean {
    return this.channel.open;
  }

  /**
   * Whether the channel must be replaced because of a nack. If a channel first publishes to a quorum queue during a
   * leader election, it can keep nacking permanently.
   */
  get needsReplacing(): boolean {
    return this.firstNackAt < Infinity && performance.now() - this.firstNackAt > RENEW_AFTER_NACK_MS;
  }

  hasRoomFor({ bytes }: Publication): boolean {
    const { sent, window } = this;
    return sent.size === 0 || (sent.size < window.messages && this.sentBytes + bytes <= window.bytes);
  }

  /** Returns false if the message could not be written. In that case, the publication has already been refused. */
  send(publication: Publication): boolean {
    try {
      publishMandatory(this.channel.raw, publication.message, (error) => this.onConfirm(publication, error));
    } catch (error) {
      const unencodable = new Problem('invalid-request', `The message cannot be written as AMQP: ${messageOf(error)}.`);
      refuse([publication], isIllegalOperation(error) ? brokerUnavailable() : unencodable);
      return false;
    }
    this.sent.add(publication);
    this.sentBytes += publication.bytes;
    this.connection.notePublish(this.channel.raw);
    return true;
  }

  close(): void {
    this.channel.close();
  }

  private onReturn(message: Message): void {
    const publication = findReturned(this.sent, message as Incoming);
    if (publication) publication.returned = true;
  }

  private onConfirm(publication: Publication, error: Error | null): void {
    // `onClosed` runs next, and answers the publication with the real reason.
    if (error?.message === 'channel closed') return;
    this.sent.delete(publication);
    this.sentBytes -= publication.bytes;
    if (error) this.firstNackAt = Math.min(this.firstNackAt, performance.now());
    publication.release();
    publication.answer(error ? rejected() : publication.returned ? 'unroutable' : 'routed');
    this.user?.onConfirm(publication, !error);
  }

  private onClosed(failure: Problem): void {
    const { user } = this;
    const { refusal } = this.channel;
    const sent = [...this.sent];
    this.sent.clear();
    this.sentBytes = 0;
    this.user = undefined;
    // The broker drops the refused message and all later ones. Earlier ones may be stored but unconfirmed.
    const refused = refusal !== undefined && failure.code !== 'broker-unavailable';
    const last = refused ? sent.pop() : undefined;
    const concernsOne = refused && user?.limits.learn(refusal) === true;
    if (last) for (const { message } of [...sent, last]) user?.limits.forget(message);
    const collateral = concernsOne
      ? brokerUnavailable('The broker closed the channel because it refused one of the messages on it')
      : failure;
    const maybe = collateral.withPublished('maybe');
    for (const publication of sent) {
      publication.release();
      publication.answer(publication.returned ? 'unroutable' : maybe);
    }
    if (last) refuse([last], sent.length === 0 ? failure : collateral);
    user?.onClosed(concernsOne ? undefined : failure);
  }
}
