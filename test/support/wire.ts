import { on, once } from 'node:events';
import { connect } from 'node:net';

const PROPERTY_NAMES = [
  ...['contentType', 'contentEncoding', 'headers', 'deliveryMode', 'priority', 'correlationId', 'replyTo'],
  ...['expiration', 'messageId', 'timestamp', 'type', 'userId', 'appId', 'clusterId'],
];
const FIXED_PROPERTIES = { deliveryMode: 1, priority: 1, timestamp: 8 };
export const FIELD_SIZES = { V: 0, t: 1, b: 1, B: 1, s: 2, u: 2, I: 4, i: 4, f: 4, D: 5, l: 8, d: 8, T: 8 };

const number = (value, size) => Buffer.from(value.toString(16).padStart(2 * size, '0'), 'hex');
const join = (...parts) => Buffer.concat(parts.map((part) => Buffer.from(part)));
const withLength = (bytes, size) => join(number(Buffer.from(bytes).length, size), bytes);
const fromHex = (hex) => Buffer.from(hex, 'hex');

/** A field is written as its type tag, a space and its bytes in hex. A table maps names, in hex, to fields. */
export const hex = (bytes) => Buffer.from(bytes).toString('hex');
export const fieldBytes = (field) =>
  join(field[0], field[0] in FIELD_SIZES ? fromHex(field.slice(2)) : withLength(fromHex(field.slice(2)), 4));
export const tableBytes = (table) =>
  join(...Object.entries(table).flatMap(([name, field]) => [withLength(fromHex(name), 1), fieldBytes(field)]));

function parseTable(bytes) {
  const table = {};
  for (let at = 0; at < bytes.length;) {
    const name = bytes.toString('hex', at + 1, (at += 1 + bytes[at]));
    const tag = String.fromCharCode(bytes[at++]);
    const size = FIELD_SIZES[tag] ?? bytes.readUInt32BE((at += 4) - 4);
    table[name] = `${tag} ${bytes.toString('hex', at, (at += size))}`;
  }
  return table;
}

function propertyBytes(properties) {
  const given = PROPERTY_NAMES.filter((name) => name in properties);
  const flags = given.reduce((sum, name) => sum + (0x8000 >> PROPERTY_NAMES.indexOf(name)), 0);
  const write = (name, value = properties[name]) =>
    name === 'headers'
      ? withLength(tableBytes(value), 4)
      : name in FIXED_PROPERTIES
        ? fromHex(value)
        : withLength(fromHex(value), 1);
  return join(number(flags, 2), ...given.map((name) => write(name)));
}

function parseProperties(bytes) {
  const properties = {};
  let at = 2;
  for (const name of PROPERTY_NAMES.filter((_, index) => bytes.readUInt16BE(0) & (0x8000 >> index))) {
    const size = FIXED_PROPERTIES[name] ?? (name === 'headers' ? bytes.readUInt32BE((at += 4) - 4) : bytes[at++]);
    const value = bytes.subarray(at, (at += size));
    properties[name] = name === 'headers' ? parseTable(value) : hex(value);
  }
  return properties;
}

/** A minimal AMQP client that sends and returns each property as its bytes, in hex. It makes one call at a time. */
export class Wire {
  unread = Buffer.alloc(0);

  static async open(port, vhost) {
    const wire = new Wire();
    wire.socket = connect({ port, host: '127.0.0.1', noDelay: true });
    wire.chunks = on(wire.socket, 'data');
    await once(wire.socket, 'connect');
    wire.socket.write('AMQP\0\0\x09\x01');
    await wire.frame();
    await wire.call(
      0,
      10,
      11,
      number(0, 4),
      withLength('PLAIN', 1),
      withLength('\0guest\0guest', 4),
      withLength('en_US', 1),
    );
    wire.method(0, 10, 31, number(1, 2), number(131_072, 4), number(0, 2));
    await wire.call(0, 10, 40, withLength(vhost, 1), [0, 0]);
    await wire.call(1, 20, 10, [0]);
    await wire.call(1, 85, 10, [0]);
    return wire;
  }

  async publish(queue, properties, body = 'x') {
    this.method(1, 60, 40, [0, 0, 0], withLength(queue, 1), [0]);
    this.send(2, 1, join(number(60, 2), [0, 0], number(body.length, 8), propertyBytes(properties)));
    this.send(3, 1, body);
    await this.frame();
  }

  /** Removes the first message and returns its properties, or undefined if the queue is empty. */
  async get(queue) {
    const answer = await this.call(1, 60, 70, [0, 0], withLength(queue, 1), [1]);
    if (answer.readUInt16BE(2) === 72) return undefined;
    const header = await this.frame();
    for (let left = header.readUInt32BE(8); left > 0;) left -= (await this.frame()).length;
    return parseProperties(header.subarray(12));
  }

  close = () => this.socket.destroy();

  send(type, channel, payload) {
    this.socket.write(join([type], number(channel, 2), withLength(payload, 4), [0xce]));
  }

  method(channel, classId, methodId, ...fields) {
    this.send(1, channel, join(number(classId, 2), number(methodId, 2), ...fields));
  }

  call(...method) {
    this.method(...method);
    return this.frame();
  }

  async frame() {
    while (this.unread.length < 8 || this.unread.length < 8 + this.unread.readUInt32BE(3))
      this.unread = join(this.unread, (await this.chunks.next()).value[0]);
    const [type, payload] = [this.unread[0], this.unread.subarray(7, 7 + this.unread.readUInt32BE(3))];
    this.unread = this.unread.subarray(8 + payload.length);
    if (type === 1 && ['000a0032', '00140028'].includes(payload.toString('hex', 0, 4)))
      throw new Error(`The broker refused: ${payload.subarray(7)}`);
    return payload;
  }
}
