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

// A full queue nacks all the time, and must not cost a new channel for each message.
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
  /** @param failure is absent if the broker refused one message, so that the user's other messages can still be sent */
  onClosed(failure: Problem | undefined): void;
}

function rejected(): Problem {
  return new Problem(
    'broker-rejected',
    'The broker refused the message, most likely because a queue is full. Other queues bound for it, or a ' +
      'dead-letter exchange, may have taken it. Try again later.',
    { published: 'maybe' },
  );
}

/** A channel in confirm mode, which gives each message that it sends a verdict. It has one user at a time. */
export class ConfirmChannel {
  user?: ChannelUser;
  /** Sent and unconfirmed, oldest first. */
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

  /** A channel that first meets a quorum queue during an election can nack for good, so a nack wears it out. */
  get needsReplacing(): boolean {
    return this.firstNackAt < Infinity && performance.now() - this.firstNackAt > RENEW_AFTER_NACK_MS;
  }

  hasRoomFor({ bytes }: Publication): boolean {
    const { sent, window } = this;
    return sent.size === 0 || (sent.size < window.messages && this.sentBytes + bytes <= window.bytes);
  }

  /** Returns false if the message could not be written. It has then been refused. */
  send(publication: Publication): boolean {
    try {
      publishMandatory(this.channel.raw, publication.message, (error) => this.onConfirm(publication, error));
    } catch (error) {
      const unfit = new Problem('invalid-request', `The message cannot be written as AMQP: ${messageOf(error)}.`);
      refuse([publication], isIllegalOperation(error) ? brokerUnavailable() : unfit);
      return false;
    }
    this.sent.add(publication);
    this.sentBytes += publication.bytes;
    this.connection.notePublish();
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
    // `onClosed` comes next, and knows why.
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
    // The broker drops the message that it refuses and all after it. Earlier ones may be stored but unconfirmed.
    const refused = refusal !== undefined && failure.code !== 'broker-unavailable';
    const last = refused ? sent.pop() : undefined;
    const concernsOne = refused && user?.limits.learn(refusal) === true;
    if (last) for (const { message } of [...sent, last]) user?.limits.forget(message);
    const collateral = concernsOne ? brokerUnavailable('The broker closed the channel over a message on it') : failure;
    const maybe = collateral.withPublished('maybe');
    for (const publication of sent) {
      publication.release();
      publication.answer(publication.returned ? 'unroutable' : maybe);
    }
    if (last) refuse([last], sent.length === 0 ? failure : collateral);
    user?.onClosed(concernsOne ? undefined : failure);
  }
}
