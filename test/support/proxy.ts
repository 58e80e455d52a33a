import { once } from 'node:events';
import { connect, createServer } from 'node:net';
import { Transform } from 'node:stream';

const METHOD_FRAME = 1;
export const CHANNEL_OPEN_OK = (20 << 16) + 11;
export const BASIC_QOS = (60 << 16) + 10;
export const BASIC_CONSUME = (60 << 16) + 20;
export const BASIC_DELIVER = (60 << 16) + 60;
export const BASIC_ACK = (60 << 16) + 80;

/** Returns a `data` listener for a socket. The listener calls `onFrame` with each complete AMQP frame. */
function splitFrames(onFrame) {
  let unread = Buffer.alloc(0);
  return (bytes) => {
    unread = Buffer.concat([unread, bytes]);
    while (unread.length >= 8 && unread.length >= 8 + unread.readUInt32BE(3)) {
      const frame = unread.subarray(0, 8 + unread.readUInt32BE(3));
      unread = unread.subarray(frame.length);
      onFrame(frame, frame[0] === METHOD_FRAME ? frame.readUInt32BE(7) : undefined);
    }
  };
}

/** A TCP proxy on loopback that simulates the network between a gateway and its broker. */
export class Proxy {
  links = new Set();
  /** The number of bytes received from the broker. */
  received = 0;
  refusing = false;
  /** The proxy cuts every link after this many more bytes have been sent to the broker. */
  cutAfter = Infinity;
  /** Limits the rate of traffic from the broker. */
  bytesPerMs = Infinity;
  onSent = () => {};
  onNamed = () => {};
  linksOpened = 0;

  static async start(target) {
    const proxy = Object.assign(new Proxy(), { target });
    proxy.server = createServer({ noDelay: true }, (client) => proxy.relay(client)).listen(0, '127.0.0.1');
    await once(proxy.server, 'listening');
    proxy.port = proxy.server.address().port;
    return proxy;
  }

  relay(client) {
    if (this.refusing) return client.destroy();
    const broker = connect({ port: this.target, host: '127.0.0.1', noDelay: true });
    const link = {
      id: this.linksOpened++,
      client,
      broker,
      cut: () => (client.destroy(), broker.destroy(), this.links.delete(link)),
    };
    this.links.add(link);
    const pass = () => link.silent || link.cut();
    for (const socket of [client, broker]) socket.on('error', pass).on('close', pass);
    link.back = new Transform({
      transform: (bytes, _, done) =>
        this.bytesPerMs === Infinity
          ? done(null, bytes)
          : setTimeout(done, bytes.length / this.bytesPerMs, null, bytes),
    });
    client.pipe(broker).pipe(link.back).pipe(client);
    client.on('data', (bytes) => {
      if (!link.name) {
        link.name = /hopgate \w+/.exec(bytes.toString('latin1', 0, 1000))?.[0];
        this.onNamed(link);
      }
      this.onSent(bytes, link);
    });
    broker.on('data', ({ length }) => (this.received += length));
    client.on('data', ({ length }) => (this.cutAfter -= length) < 0 && this.cut());
  }

  cut() {
    this.cutAfter = Infinity;
    for (const link of this.links) link.cut();
  }

  /** Stops all traffic on the open links, or only on those with this name. Even a close is not forwarded. */
  silence(name) {
    for (const link of this.links) {
      if (name && link.name !== name) continue;
      link.silent = true;
      for (const socket of [link.client, link.broker]) socket.unpipe().pause();
    }
  }

  holdConfirms = () => this.hold(BASIC_ACK);

  /**
   * Holds back these AMQP methods from the broker on the publishing link, which must be idle. Other frames still pass,
   * so the link stays alive. Returns the function that releases the held frames.
   */
  hold(...methods) {
    const { back, client } = [...this.links].find(({ name }) => name === 'hopgate publish');
    let held = [];
    const passFrames = splitFrames((frame, method) =>
      held && methods.includes(method) ? held.push(frame) : client.write(frame),
    );
    back.unpipe().on('data', passFrames).resume();
    return ({ dropHeld } = {}) => {
      if (!dropHeld) client.write(Buffer.concat(held));
      held = undefined;
    };
  }

  /** Reports each AMQP method, in both directions, on all links with this name. Links already open must be idle. */
  watch(name, onMethod) {
    this.onNamed = (link) => {
      if (link.name !== name) return;
      const report = (frame, method) =>
        method && onMethod({ method, channel: `${link.id}/${frame.readUInt16BE(1)}`, fields: frame.subarray(11, -1) });
      for (const socket of [link.client, link.broker]) socket.on('data', splitFrames(report));
    };
    this.links.forEach(this.onNamed);
  }

  restore() {
    for (const link of this.links) {
      if (link.silent) link.client.pipe(link.broker).pipe(link.back);
      link.silent = false;
    }
  }

  close() {
    this.server.close();
    this.cut();
  }
}
