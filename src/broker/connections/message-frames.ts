/*
 * The gateway reads and writes a message's properties itself. amqplib rounds 64-bit integers, forgets the type of each
 * number and replaces bytes that are not UTF-8, so a copy would differ from its original.
 */
import type { Outgoing, Properties, Table } from '../../core/message/amqp-message.js';
import { narrowed, readTable } from '../../core/message/read-fields.js';
import { decodeShortText } from '../../core/message/short-text.js';
import { WireWriter } from '../../core/message/wire-writer.js';

export const BASIC_CLASS = 60;
const PUBLISH_METHOD = 40;
const [METHOD_FRAME, HEADER_FRAME, BODY_FRAME] = [1, 2, 3];
const FRAME_END = 0xce;
const FRAME_START_BYTES = 7;
const MANDATORY = 1;
const FIRST_FLAG = 0x8000;

/** The properties in their order on the wire. Each has one bit in the flags that precede them. */
const PROPERTIES = [
  ['contentType', 'text'],
  ['contentEncoding', 'text'],
  ['headers', 'table'],
  ['deliveryMode', 'byte'],
  ['priority', 'byte'],
  ['correlationId', 'text'],
  ['replyTo', 'text'],
  ['expiration', 'text'],
  ['messageId', 'text'],
  ['timestamp', 'timestamp'],
  ['type', 'text'],
  ['userId', 'text'],
  ['appId', 'text'],
  ['clusterId', 'text'],
] as const;

const writer = new WireWriter();

function startFrame(type: number, channel: number): number {
  writer.unsigned(type, 1);
  writer.unsigned(channel, 2);
  return writer.startSized();
}

function endFrame(start: number): void {
  writer.endSized(start);
  writer.unsigned(FRAME_END, 1);
}

function writeProperties(properties: Properties): void {
  const values = PROPERTIES.map(([name]) => properties[name]);
  writer.unsigned(
    values.reduce<number>((flags, value, index) => (value === undefined ? flags : flags | (FIRST_FLAG >> index)), 0),
    2,
  );
  PROPERTIES.forEach(([, type], index) => {
    const value = values[index];
    if (value === undefined) return;
    if (type === 'text') writer.shortText(value as string);
    else if (type === 'byte') writer.unsigned(value as number, 1);
    else if (type === 'table') writer.table(value as Table);
    else writer.unsigned64(value as number | bigint);
  });
}

/**
 * Returns the frames that publish a message as mandatory.
 * @param withBody whether to include the body, which must then fit in one frame
 */
export function publishFrames(channel: number, message: Outgoing, withBody: boolean): Buffer {
  const { exchange, routingKey, properties, content } = message;
  return writer.encode(() => {
    const method = startFrame(METHOD_FRAME, channel);
    writer.unsigned(BASIC_CLASS, 2);
    writer.unsigned(PUBLISH_METHOD, 2);
    writer.unsigned(0, 2);
    writer.shortText(exchange);
    writer.shortText(routingKey);
    writer.unsigned(MANDATORY, 1);
    endFrame(method);

    const header = startFrame(HEADER_FRAME, channel);
    writer.unsigned(BASIC_CLASS, 2);
    writer.unsigned(0, 4);
    writer.unsigned(content.length, 6);
    writeProperties(properties);
    endFrame(header);

    if (!withBody || content.length === 0) return;
    const body = startFrame(BODY_FRAME, channel);
    writer.bytes(content);
    endFrame(body);
  });
}

export function encodeProperties(properties: Properties): Buffer {
  return writer.encode(() => writeProperties(properties));
}

export function readProperties(bytes: Buffer, first: number): Properties {
  const flags = bytes.readUInt16BE(first);
  const properties: Record<string, unknown> = {};
  let end = first + 2;
  PROPERTIES.forEach(([name, type], index) => {
    if (!(flags & (FIRST_FLAG >> index))) return;
    const start = end;
    if (type === 'text') {
      end += 1 + bytes.readUInt8(start);
      properties[name] = decodeShortText(bytes, start + 1, end);
    } else if (type === 'table') {
      end += 4 + bytes.readUInt32BE(start);
      properties[name] = readTable(bytes, start + 4, end);
    } else {
      end += type === 'byte' ? 1 : 8;
      properties[name] = type === 'byte' ? bytes.readUInt8(start) : narrowed(bytes.readBigUInt64BE(start));
    }
  });
  return properties;
}

export interface HeaderFrame {
  channel: number;
  bodySize: number;
  properties: Properties;
  /** The bytes after the frame. */
  rest: Buffer;
}

/**
 * Returns undefined unless the bytes start with a complete content header frame.
 * @param maxSize the limit for a frame, or 0 if there is none
 */
export function readHeaderFrame(bytes: Buffer, maxSize: number): HeaderFrame | undefined {
  if (bytes[0] !== HEADER_FRAME || bytes.length < FRAME_START_BYTES) return undefined;
  const size = bytes.readUInt32BE(3);
  const end = FRAME_START_BYTES + size;
  if (bytes[end] !== FRAME_END || size > (maxSize || Infinity)) return undefined;
  // The payload has a class and an unused field of two bytes each, a body size of eight bytes, and the properties.
  return {
    channel: bytes.readUInt16BE(1),
    bodySize: bytes.readUIntBE(FRAME_START_BYTES + 6, 6),
    properties: readProperties(bytes, FRAME_START_BYTES + 12),
    rest: bytes.subarray(end + 1),
  };
}
