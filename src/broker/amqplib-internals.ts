/*
 * The only code that reaches into amqplib's private state. package.json pins amqplib's minor version for its sake.
 */
import type { Socket } from 'node:net';
import type { Readable } from 'node:stream';
import type { Channel, ChannelModel } from 'amqplib';

interface Internals {
  stream: Socket;
  frameMax: number;
  channelMax: number;
  muxer: { _readIncoming(): void };
  freeChannels: { set(channel: number): void; clear(channel: number): void };
  channels: ({ buffer: Readable } | null)[];
}

function internalsOf(owner: ChannelModel | Channel): Internals {
  return owner.connection as unknown as Internals;
}

export function negotiatedLimits(model: ChannelModel): { frameMax: number; channelMax: number } {
  const { frameMax, channelMax } = internalsOf(model);
  return { frameMax, channelMax };
}

/** amqplib makes one system call for each frame. This makes one for all the frames of a turn of the event loop. */
export function joinWrites(model: ChannelModel): void {
  const { muxer, stream } = internalsOf(model);
  const writeFrames = muxer._readIncoming.bind(muxer);
  muxer._readIncoming = (): void => {
    stream.cork();
    writeFrames();
    stream.uncork();
  };
}

/** amqplib only half-closes, so a socket whose peer is silent or blocked would stay open with all it has buffered. */
export function destroySocket(model: ChannelModel): void {
  const { stream } = internalsOf(model);
  setImmediate(() => stream.destroy());
}

/**
 * amqplib frees a channel's number while its close-ok may still be queued behind large publishes. A new channel with
 * that number can overtake it, and the broker then drops the connection. This keeps the number until all is written.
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
