import { Pool } from 'undici';
import { range, until } from '../test/support/until.js';
import { latencies, measured } from './figures.js';
import { listen } from './listeners.js';
import { fill } from './publishing.js';

/**
 * Times `drain` on a prefilled queue, and checks that the queue is empty afterwards. Every client parses the bodies.
 */
export function draining(stage, pid, { type = 'classic', count = 60_000, bytes }, drain) {
  return stage.withQueues(1, type, async ([queue]) => {
    await fill(stage, queue, (sent) => sent < count, { bytes });
    const result = await measured(pid, async () => {
      const started = performance.now();
      return { ...(await drain(queue, count)), count, seconds: (performance.now() - started) / 1000 };
    });
    await until(async () => (await stage.channel.checkQueue(queue)).consumerCount === 0);
    await stage.checkDepth([queue], 0);
    return result;
  });
}

export function consumeNatively(stage, { amqp = stage.amqp, prefetch = 400, ...options } = {}) {
  return draining(stage, undefined, options, async (queue, count) => {
    const channel = await amqp.createChannel();
    await channel.prefetch(prefetch);
    await new Promise((resolve) => {
      channel.consume(queue, (message) => {
        JSON.parse(message.content);
        channel.ack(message);
        if (--count === 0) resolve();
      });
    });
    // Close later, because closing a channel discards the acks that it has not yet passed to a quorum queue.
    setTimeout(() => channel.close().catch(() => {}), 1000);
  });
}

/** Drains a queue with four workers. The latency covers a pull and its ack together. */
export function pullAndAck(stage, gateway, { ackOn = gateway, ...options } = {}) {
  return draining(stage, gateway.pid, options, async (queue, count) => {
    const waits = [];
    const work = async () => {
      while (count > 0) {
        const started = performance.now();
        const { messages } = (await gateway.fast(`/v1/queues/${queue}/pull`, { max: 100, waitMs: 0 })).body;
        const { status } = await ackOn.fast(`/v1/queues/${queue}/ack`, {
          receipts: messages.map(({ receipt }) => receipt),
        });
        if (status !== 200) throw new Error(`An ack answered ${status}`);
        count -= messages.length;
        if (messages.length > 0) waits.push(performance.now() - started);
      }
    };
    await Promise.all(range(4).map(work));
    return latencies(waits);
  });
}

/** Drains a queue with workers that pull one job at a time, with default options. The latency covers a whole job. */
export function pullOneByOne(stage, gateway, { workers, ackInPull, ...options }) {
  return draining(stage, gateway.pid, options, async (queue, count) => {
    const waits = [];
    // With node:http instead of undici, the client would use more CPU than the gateway.
    const pool = new Pool(gateway.url);
    const call = async (route, request) => {
      const path = `/v1/queues/${queue}/${route}`;
      const response = await pool.request({ method: 'POST', path, body: JSON.stringify(request) });
      const [status, body] = [response.statusCode, await response.body.json()];
      if (status !== 200 || body.acked?.some((result) => result.status !== 200))
        throw new Error(`${route} answered ${JSON.stringify(body)}`);
      return body;
    };
    const work = async () => {
      let receipts = [];
      while (count-- > 0) {
        const started = performance.now();
        receipts = [(await call('pull', ackInPull ? { ack: receipts } : {})).messages[0].receipt];
        if (!ackInPull) await call('ack', { receipts: receipts.splice(0) });
        waits.push(performance.now() - started);
      }
      await call('ack', { receipts });
    };
    await Promise.all(range(workers).map(work));
    void pool.close();
    return latencies(waits);
  });
}

export function streamWithAutoAck(stage, gateway, options = {}) {
  return draining(stage, gateway.pid, options, async (queue, count) => {
    let listening;
    await new Promise(
      (resolve) =>
        (listening = listen(`${gateway.url}/v1/queues/${queue}/events?autoAck=true`, () => --count === 0 && resolve())),
    );
    (await listening).destroy();
  });
}
