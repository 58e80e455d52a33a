import { setTimeout as sleep } from 'node:timers/promises';
import { range, until } from './until.js';

const MOST_MESSAGES = 1_000_000;
const REFUSED_PAUSE_MS = 20;

/** Clients that publish numbered messages until they are stopped, and record the result of each message. */
export class Senders {
  /** The result of each message, by number: either `200`, or the status, code and `published` of the error. */
  verdicts = [];
  /** The most recent response that refused a message with 429. */
  lastRefusal;
  sent = 0;
  stopped = false;

  /**
   * @param options.batch sends batches of this size
   * @param options.everyMs starts requests at this interval, without waiting for earlier ones to finish
   * @param options.fields returns additional message fields, given the message's number
   */
  constructor(gateway, path, { clients = 1, batch, everyMs, fields = () => ({}) } = {}) {
    const send = async () => {
      const messages = range(batch ?? 1).map(() => ({ ...fields(this.sent), body: this.sent++ }));
      const response = await (batch ? gateway.fast(`${path}/batch`, { messages }) : gateway.fast(path, messages[0]));
      for (const [index, { body: n }] of messages.entries()) {
        const { status = 200, code, published } = response.body.results?.[index] ?? response.body;
        this.verdicts[n] = [status, code, published].filter(Boolean).join(' ');
        if (status === 429) this.lastRefusal = response;
      }
      if (response.status !== 200 && !everyMs) await sleep(REFUSED_PAUSE_MS);
    };
    this.running = range(clients).map(async () => {
      const requests = [];
      while (!this.stopped && this.sent < MOST_MESSAGES) {
        if (everyMs) requests.push(send());
        await (everyMs ? sleep(everyMs) : send());
      }
      await Promise.all(requests);
    });
  }

  /** Returns the numbers of the messages whose verdict ends with `ending`. */
  numbers = (ending) => this.verdicts.flatMap((verdict, n) => (verdict.endsWith(ending) ? [n] : []));
  count = (ending) => this.verdicts.reduce((sum, verdict) => sum + Number(verdict.endsWith(ending)), 0);

  get kinds() {
    return [...new Set(this.verdicts.filter(Boolean))].sort();
  }

  /** Waits for `count` more verdicts that end with `ending`. */
  untilMore(count, ending = '') {
    const goal = this.count(ending) + count;
    return until(() => this.count(ending) >= goal, `${count} more of "${ending}"`);
  }

  stop = () => ((this.stopped = true), Promise.all(this.running));
}
