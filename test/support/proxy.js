import { once } from 'node:events';
import { connect, createServer } from 'node:net';

/** A TCP relay on loopback that stands for the network between a gateway and its broker. */
export class Proxy {
  links = new Set();
  /** Bytes that have come from the broker. */
  received = 0;
  refusing = false;
  /** Cuts every link once this many more bytes have gone to the broker. */
  cutAfter = Infinity;

  static async start(target) {
    const proxy = new Proxy();
    proxy.server = createServer({ noDelay: true }, (client) => proxy.relay(client, target)).listen(0, '127.0.0.1');
    await once(proxy.server, 'listening');
    proxy.port = proxy.server.address().port;
    return proxy;
  }

  relay(client, target) {
    if (this.refusing) return client.destroy();
    const broker = connect({ port: target, host: '127.0.0.1', noDelay: true });
    const link = { client, broker, cut: () => (client.destroy(), broker.destroy(), this.links.delete(link)) };
    this.links.add(link);
    for (const socket of [client, broker]) socket.on('error', link.cut).on('close', link.cut);
    client.pipe(broker).pipe(client);
    broker.on('data', ({ length }) => (this.received += length));
    client.on('data', ({ length }) => (this.cutAfter -= length) < 0 && this.cut());
  }

  cut() {
    this.cutAfter = Infinity;
    for (const link of this.links) link.cut();
  }

  /** The open links carry nothing more, and are not closed. */
  silence() {
    for (const { client, broker } of this.links) {
      client.unpipe().pause();
      broker.unpipe().pause();
    }
  }

  restore() {
    for (const { client, broker } of this.links) client.pipe(broker).pipe(client);
  }

  close() {
    this.server.close();
    this.cut();
  }
}
