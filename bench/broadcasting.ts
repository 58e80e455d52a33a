import { once } from 'node:events';
import WebSocket from 'ws';
import { inParallel, range, until } from '../test/support/until.js';
import { latencies, measured, now } from './figures.js';
import { listen } from './listeners.js';

const CLIENTS = 1000;

/*
 * Each `by…` function sets up a new broadcast channel on one kind of server. In its result, `subscribe` calls back with
 * each parsed body and returns a function that disconnects the client. `to` tells the publishers where to send.
 */

export const byGateway =
  (stage, { url, pid }) =>
  async () => {
    const { exchange } = await stage.channel.assertExchange(`bench${++stage.names}`, 'fanout');
    return {
      pid,
      async subscribe(onBody) {
        const response = await listen(`${url}/v1/exchanges/${exchange}/events`, ({ body }) => onBody(body));
        return () => response.destroy();
      },
      to: { url: `${url}/v1/exchanges/${exchange}/publish`, wrapped: true },
    };
  };

export const byNchan =
  (stage, { url }) =>
  async () => {
    const channel = `bench${++stage.names}`;
    return {
      async subscribe(onBody) {
        const response = await listen(`${url}/subscriber/${channel}`, onBody);
        return () => response.destroy();
      },
      to: { url: `${url}/publisher/${channel}` },
    };
  };

/** Web-STOMP cannot accept publishes over HTTP. Its publishers use AMQP and transient messages, which are cheaper. */
export const byWebStomp = (stage) => async () => {
  const { exchange } = await stage.channel.assertExchange(`bench${++stage.names}`, 'fanout');
  return {
    async subscribe(onBody) {
      // The frames are parsed here because STOMP.js takes longer to parse a frame than the broker takes to send it.
      const socket = new WebSocket(stage.webStompUrl, ['v12.stomp']);
      const ask = async (frame, answer) => {
        socket.send(`${frame}\n\n\0`);
        const [reply] = await once(socket, 'message');
        if (!String(reply).startsWith(answer)) throw new Error(`Web-STOMP answered ${reply}`);
      };
      await once(socket, 'open');
      await ask('CONNECT\naccept-version:1.2\nlogin:guest\npasscode:guest', 'CONNECTED');
      await ask(`SUBSCRIBE\nid:0\nreceipt:0\ndestination:/exchange/${exchange}`, 'RECEIPT');
      socket.on('message', (bytes) => {
        const frame = String(bytes);
        onBody(JSON.parse(frame.slice(frame.indexOf('\n\n'), frame.lastIndexOf('\0'))));
      });
      return () => socket.close();
    },
    to: { exchange },
    // A larger burst would last more than a minute, after which Web-STOMP disconnects a client that sends nothing.
    burst: 100,
  };
};

/**
 * Runs until every client has parsed every message. Latency is the time from the start of a publish until a client has
 * parsed it.
 */
export async function broadcast(stage, open, publishers, perSecond) {
  const { pid, subscribe, to, burst = 500 } = await open();
  const messages = perSecond ? perSecond * stage.seconds : burst;
  const waits = new Float64Array(messages * CLIENTS);
  const counts = Array(CLIENTS).fill(0);
  let [count, lastAt] = [0, 0];
  const stops = await inParallel(range(CLIENTS), 50, (n) =>
    subscribe(({ at }) => {
      counts[n]++;
      lastAt = now();
      waits[count++] = lastAt - at;
    }),
  );
  const result = await measured(pid, async () => {
    const { started } = await publishers({ to, messages, perSecond });
    await until(() => count >= waits.length, 'every client to have every message', 300_000);
    if (counts.some((each) => each !== messages)) throw new Error('A client got more or less than was published');
    return { count, seconds: (lastAt - started) / 1000, ...latencies(waits) };
  });
  await inParallel(stops, 50, (stop) => stop());
  await stage.untilNoSubscribers();
  return result;
}
