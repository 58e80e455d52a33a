import { inParallel, range } from '../test/support/until.js';
import { measured } from './figures.js';
import { openSockets } from './listeners.js';

export const CONNECTING_USERS = 3000;

export async function newTopic(stage) {
  return (await stage.channel.assertExchange(`bench${++stage.names}`, 'topic')).exchange;
}

export const userPath = (exchange, n) => `/v1/exchanges/${exchange}/events?routingKey=user.${n}`;

/** Each user subscribes to its own channel, and counts as connected when the server confirms the subscription. */
async function connectUsers(stage, { url, pid }, pathOf, sign) {
  const paths = range(CONNECTING_USERS).map(pathOf);
  const { sockets, ...result } = await measured(pid, async () => {
    const started = performance.now();
    const sockets = await openSockets(url, paths, sign);
    return { sockets, count: sockets.length, seconds: (performance.now() - started) / 1000 };
  });
  for (const socket of sockets) socket.destroy();
  await stage.untilNoSubscribers();
  return result;
}

export async function connectToGateway(stage, gateway) {
  const exchange = await newTopic(stage);
  return connectUsers(stage, gateway, (n) => userPath(exchange, n));
}

export function connectToNchan(stage, nchan) {
  const prefix = `bench${++stage.names}`;
  return connectUsers(stage, nchan, (n) => `/subscriber/${prefix}_${n}`, ': hi');
}

/** Measures the broker's own limit: amqplib binds the same keys to one queue, using 16 channels. */
export async function bindNatively(stage) {
  const exchange = await newTopic(stage);
  const free = await Promise.all(range(16).map(() => stage.amqp.createChannel()));
  const { queue } = await stage.channel.assertQueue('', { exclusive: true, durable: false });
  const result = await measured(undefined, async () => {
    const started = performance.now();
    await inParallel(range(CONNECTING_USERS), free.length, async (n) => {
      const channel = free.pop();
      await channel.bindQueue(queue, exchange, `user.${n}`);
      free.push(channel);
    });
    return { count: CONNECTING_USERS, seconds: (performance.now() - started) / 1000 };
  });
  await Promise.all(free.map((channel) => channel.close()));
  await stage.channel.deleteQueue(queue);
  return result;
}
