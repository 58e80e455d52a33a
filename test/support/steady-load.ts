import { Agent } from 'node:http';
import { setTimeout as sleep } from 'node:timers/promises';
import { Client } from './gateway.js';
import { range, until } from './until.js';

const RARELY_MS = 2500;

/**
 * Publishers and workers that never retry, each on one keep-alive connection. The load records every failed request,
 * and every message that was confirmed or delivered.
 */
export class SteadyLoad {
  failures = [];
  confirmed = [];
  delivered = [];
  acked = 0;
  published = 0;
  running = true;

  /**
   * @param options.connect opens a connection to whichever replica the load balancer picks
   * @param options.gapMs is the time between one publisher's messages
   */
  constructor({ connect, headers, queue, clients = 4, gapMs = 10, waitMs = 2000 }) {
    Object.assign(this, { connect, headers, queue, waitMs });
    this.loops = [
      ...range(clients).flatMap((index) => [
        sleep((gapMs * index) / clients).then(() => this.repeat((call) => this.publish(call), gapMs)),
        this.repeat((call) => this.work(call), 0),
      ]),
      // This publisher sends rarely, so its connection is idle when a replica receives the signal to stop.
      this.repeat((call) => this.publish(call), Math.max(RARELY_MS, 2 * gapMs)),
    ];
  }

  /** Waits until `count` more messages have been acked. */
  progress(count, timeoutMs) {
    const goal = this.acked + count;
    return until(() => this.acked >= goal, `${count} more acks`, timeoutMs);
  }

  async stop() {
    this.running = false;
    await Promise.all(this.loops);
  }

  /** Stops the load, and compares its records with the messages that an independent client finds in the queue. */
  async outcome(amqp) {
    await this.stop();
    const arrived = [...this.delivered, ...(await amqp.bodies(this.queue))];
    const distinct = new Set(arrived);
    return {
      failures: this.failures,
      lost: this.confirmed.filter((number) => !distinct.has(number)),
      duplicates: arrived.length - distinct.size,
    };
  }

  async repeat(step, gapMs) {
    const agent = Object.assign(new Agent({ keepAlive: true, maxSockets: 1 }), { createConnection: this.connect });
    const client = new Client('http://localhost', this.headers, agent);
    const call = async (action, request) => {
      const { status, body } = await client
        .fast(`/v1/queues/${this.queue}/${action}`, request, AbortSignal.timeout(60_000))
        .catch(({ code }) => ({ status: 'no answer', body: { code } }));
      if (status === 200) return body;
      this.failures.push(`${action}: ${status} ${body.code ?? body.results.map(({ code }) => code)}`);
      await sleep(100);
    };
    while (this.running) await step(call).then(() => sleep(gapMs));
    agent.destroy();
  }

  async publish(call) {
    const number = ++this.published;
    if (await call('publish', { body: number })) this.confirmed.push(number);
  }

  async work(call) {
    const { messages = [] } = (await call('pull', { max: 5, waitMs: this.waitMs, leaseMs: 600_000 })) ?? {};
    if (messages.length === 0) return;
    this.delivered.push(...messages.map(({ body }) => body));
    if (await call('ack', { receipts: messages.map(({ receipt }) => receipt) })) this.acked += messages.length;
  }
}
