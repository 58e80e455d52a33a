import { Connection } from 'rabbitmq-client';

/** Checks outcomes on the broker with an AMQP client that shares no code with the gateway's. */
export class Amqp {
  constructor(url) {
    this.connection = new Connection({
      url,
      noDelay: true,
      retryLow: 50,
      retryHigh: 300,
      acquireTimeout: 60_000,
      frameMax: 131_072,
    });
    this.connection.on('error', () => {});
  }

  async with(use) {
    const channel = await this.connection.acquire();
    try {
      return await use(channel);
    } finally {
      await channel.close().catch(() => {});
    }
  }

  async queue(queue, args = {}, options = {}) {
    await this.with((channel) => channel.queueDeclare({ queue, durable: true, arguments: args, ...options }));
    return queue;
  }

  async exchange(exchange, type = 'topic', options = {}) {
    await this.with((channel) => channel.exchangeDeclare({ exchange, type, durable: true, ...options }));
    return exchange;
  }

  bind(queue, exchange, routingKey = '#', args = {}) {
    return this.with((channel) => channel.queueBind({ queue, exchange, routingKey, arguments: args }));
  }

  deleteQueue = (queue) => this.with((channel) => channel.queueDelete({ queue }));
  deleteExchange = (exchange) => this.with((channel) => channel.exchangeDelete({ exchange }));
  inspect = (queue) => this.with((channel) => channel.queueDeclare({ queue, passive: true }));
  depth = async (queue) => (await this.inspect(queue)).messageCount;
  consumers = async (queue) => (await this.inspect(queue)).consumerCount;

  /** Publishes each body with the same envelope, and waits for the confirms. */
  publish(envelope, ...bodies) {
    return this.with(async (channel) => {
      await channel.confirmSelect();
      await Promise.all(bodies.map((body) => channel.basicPublish({ durable: true, ...envelope }, body)));
    });
  }

  send = (queue, ...bodies) => this.publish({ routingKey: queue }, ...bodies);

  /** Removes and returns every ready message. The client decodes text and JSON bodies by their content type. */
  drain(queue) {
    return this.with(async (channel) => {
      const messages = [];
      for (let message; (message = await channel.basicGet({ queue, noAck: true }));) messages.push(message);
      return messages;
    });
  }

  bodies = async (queue) =>
    (await this.drain(queue)).map(({ body, contentType }) => (contentType?.startsWith('text/') ? String(body) : body));

  /** Consumes into the returned array until the connection closes. Each message has its arrival time in `at`. */
  async collect(queue, onMessage = () => {}) {
    const channel = await this.connection.acquire();
    const messages = [];
    await channel.basicConsume({ queue, noAck: true }, (message) => {
      messages.push(Object.assign(message, { at: Date.now() }));
      onMessage(message, channel);
    });
    return messages;
  }

  close() {
    this.connection.unsafeDestroy();
  }
}
