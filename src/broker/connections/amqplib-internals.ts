/*
 * This is the only file that uses amqplib's private state. For that reason, package.json pins amqplib's minor version.
 */
import type { Socket } from 'node:net';
import type { Duplex } from 'node:stream';
import type { Channel, ChannelModel, ConfirmChannel, ConsumeMessage } from 'amqplib';
import type { Outgoing, Table } from '../../core/message/amqp-message.js';
import { BASIC_CLASS, publishFrames, readHeaderFrame } from './message-frames.js';

const PUBLISHES_PER_WRITE = 24;
// A body below this size is written together with its header. It is less than the smallest frame that AMQP allows.
const SMALL_BODY_BYTES = 2048;
const LARGE_BODY_BYTES = 1024 * 1024;
// amqplib identifies a method by one number that combines its class ID and method ID.
const BASIC_CONSUME = (BASIC_CLASS << 16) + 20;
const BASIC_CANCEL = (BASIC_CLASS << 16) + 30;

interface Internals {
  stream: Socket;
  frameMax: number;
  maxFrameSize: number;
  channelMax: number;
  serverProperties: { version?: unknown };
  muxer: { blocked: boolean; newStreams: Duplex[]; _readIncoming(): void };
  freeChannels: { set(channel: number): void; clear(channel: number): void };
  channels: ({ buffer: Duplex } | null)[];
  unparsed: { bytes: Buffer; keepOnly(rest: Buffer): void };
  recvFrame(): unknown;
  sendMessage(channel: number, method: number, message: Outgoing): void;
  sendContent(channel: number, content: Buffer): void;
  sentSinceLastCheck: boolean;
}

function internalsOf(owner: ChannelModel | Channel): Internals {
  return owner.connection as unknown as Internals;
}

export function negotiated(model: ChannelModel): { frameMax: number; channelMax: number; version: string } {
  const { frameMax, channelMax, serverProperties } = internalsOf(model);
  return { frameMax, channelMax, version: String(serverProperties.version) };
}

/** Makes a connection read and write message properties with the code in message-frames.ts. */
export function keepPropertiesExact(model: ChannelModel): void {
  const connection = internalsOf(model);
  const receiveOtherFrame = connection.recvFrame.bind(connection);
  // amqplib's method calls this one again after each socket read, so it never decodes a header frame itself.
  connection.recvFrame = (): unknown => {
    const frame = readHeaderFrame(connection.unparsed.bytes, connection.maxFrameSize);
    if (!frame) return receiveOtherFrame();
    connection.unparsed.keepOnly(frame.rest);
    return { id: BASIC_CLASS, channel: frame.channel, size: frame.bodySize, fields: frame.properties };
  };
  connection.sendMessage = (channel, _method, message): void => {
    const isSmall = message.content.length < SMALL_BODY_BYTES;
    connection.channels[channel]?.buffer.write(publishFrames(channel, message, isSmall));
    connection.sentSinceLastCheck = true;
    if (!isSmall) connection.sendContent(channel, message.content);
  };
}

interface Sending {
  /** Throws if the channel is closing. Otherwise it passes the message to the connection's `sendMessage`. */
  sendMessage(message: Outgoing): void;
  pushConfirmCallback(callback: (error: Error | null) => void): void;
}

/** Every message is mandatory, because a return is the only sign that a message reached no queue. */
export function publishMandatory(
  channel: ConfirmChannel,
  message: Outgoing,
  onConfirm: (error: Error | null) => void,
): void {
  const sending = channel as unknown as Sending;
  sending.sendMessage(message);
  sending.pushConfirmCallback(onConfirm);
}

interface Consuming {
  reply: unknown;
  sendImmediately(method: number, fields: object): void;
  registerConsumer(tag: string, receive: (message: ConsumeMessage | null) => void): void;
  unregisterConsumer(tag: string): void;
}

const consuming = (channel: Channel): Consuming => channel as unknown as Consuming;

/** Whether a call on the channel is waiting for its reply. amqplib does not send the next call until it arrives. */
export function awaitsAnswer(channel: Channel): boolean {
  return consuming(channel).reply !== null;
}

/**
 * Starts a consumer with AMQP's no-wait flag, which amqplib does not expose. The command is sent immediately. If the
 * broker refuses it, the channel closes.
 */
export function consumeNoWait(
  channel: Channel,
  fields: { queue: string; consumerTag: string; arguments: Table },
  receive: (message: ConsumeMessage | null) => void,
): void {
  const flags = { ticket: 0, noLocal: false, noAck: false, exclusive: false, nowait: true };
  consuming(channel).sendImmediately(BASIC_CONSUME, { ...flags, ...fields });
  consuming(channel).registerConsumer(fields.consumerTag, receive);
}

/**
 * Cancels a consumer with the no-wait flag. amqplib must keep the consumer tag until the broker has processed the
 * cancel. The caller must then call `forgetConsumer`.
 */
export function cancelNoWait(channel: Channel, consumerTag: string): void {
  consuming(channel).sendImmediately(BASIC_CANCEL, { consumerTag, nowait: true });
}

export function forgetConsumer(channel: Channel, consumerTag: string): void {
  consuming(channel).unregisterConsumer(consumerTag);
}

/**
 * Writes all the frames of one event-loop iteration with one system call. amqplib would make one call per frame.
 *
 * Returns a function that must be called for each publish. During a long iteration, it flushes a group of publishes
 * early, so that the broker can process them while the gateway prepares the remaining messages.
 */
export function joinWrites(model: ChannelModel): (channel: Channel) => void {
  const { muxer, stream, channels } = internalsOf(model);
  const writeFrames = muxer._readIncoming.bind(muxer);
  let unwritten = 0;
  const write = (): void => {
    unwritten = 0;
    stream.cork();
    writeFrames();
    stream.uncork();
  };
  muxer._readIncoming = write;
  return (channel) => {
    if (++unwritten < PUBLISHES_PER_WRITE || muxer.blocked) return;
    // amqplib would notice the channel's frames only at the next tick, when the rest of a batch is already encoded.
    const buffer = channels[(channel as unknown as { ch: number }).ch]?.buffer;
    if (buffer) muxer.newStreams.push(buffer);
    write();
  };
}

interface Receiving {
  /** A message's header frame has the `size` of its body. The frames that follow have the `content`. */
  acceptMessageFrame(frame: { size?: number; content?: Buffer }): void;
}

/**
 * Copies each frame of a large body as it arrives, and passes the complete body to amqplib as one frame. amqplib would
 * join all the frames after the last one arrives, which blocks the process for 50 ms for a 15 MB body.
 */
export function joinFramesOnArrival(channel: Channel): void {
  const receiving = channel as unknown as Receiving;
  const accept = receiving.acceptMessageFrame.bind(receiving);
  let body: Buffer | undefined;
  let filled = 0;
  receiving.acceptMessageFrame = (frame): void => {
    const { size = 0, content } = frame;
    if (!body || !content) {
      body = size > LARGE_BODY_BYTES ? Buffer.allocUnsafe(size) : undefined;
      filled = 0;
      return accept(frame);
    }
    filled += content.copy(body, filled);
    if (filled < body.length) return;
    const whole = body;
    body = undefined;
    accept({ content: whole });
  };
}

/**
 * Destroys the connection's socket. amqplib only half-closes it, so if the broker is unresponsive or has blocked the
 * connection, the socket would stay open and keep its buffered data.
 */
export function destroySocket(model: ChannelModel, cause?: Error): void {
  const { stream } = internalsOf(model);
  setImmediate(() => stream.destroy(cause));
}

/**
 * Reserves a closed channel's number until all its frames are written. amqplib frees the number while the channel's
 * close-ok may still be queued behind large publishes. If a new channel with that number overtakes the close-ok, the
 * broker drops the connection.
 */
export function holdNumberUntilFlushed(channel: Channel): void {
  const { freeChannels, channels } = internalsOf(channel);
  const number = (channel as unknown as { ch: number }).ch;
  const unsent = channels[number]?.buffer;
  channel.once('close', () => {
    freeChannels.set(number);
    unsent?.once('end', () => freeChannels.clear(number));
  });
}
