import { setTimeout as sleep } from 'node:timers/promises';
import { until } from '../test/support/until.js';

/** The bystander's own routing keys on the shared exchange. Each is the name of a queue. */
export const BYSTANDER_QUEUES = ['bystander.classic', 'bystander.quorum'];
const PAUSE_MS = 20;
const LEAST_JOBS = 20;

/** A well-behaved caller with a light load. All its requests must succeed while a fault affects only others. */
export class Bystander {
  requests = 0;
  failures = [];

  constructor(key) {
    this.key = key;
  }

  /**
   * Runs jobs on these replicas until `fault` finishes. `fault` receives a function that waits for more jobs to
   * finish.
   * @param queues the bystander's queues that the fault does not affect
   */
  async watch(replicas, random, fault, queues = BYSTANDER_QUEUES) {
    let [watching, jobs] = [true, 0];
    const working = (async () => {
      for (; watching; jobs++) await this.doJob(replicas, random, random.pick(queues)).then(() => sleep(PAUSE_MS));
    })();
    const untilServed = (goal = jobs + LEAST_JOBS) => until(() => jobs >= goal, 'the bystander’s jobs', 300_000);
    try {
      await fault(untilServed);
    } finally {
      watching = false;
      await working;
    }
  }

  /** Publishes, pulls and acks one message. Each call goes to a random replica. */
  async doJob(replicas, random, queue) {
    const call = async (path, body) => {
      this.requests++;
      const response = await random
        .pick(replicas)
        .as(this.key)
        .fast(path, body)
        .catch((error) => ({ body: error.message }));
      if (response.status === 200 && response.body.messages?.length !== 0) return response.body;
      this.failures.push({ path, ...response });
    };
    const published = await (random.chance(0.5)
      ? call(`/v1/queues/${queue}/publish`, { body: 1 })
      : call('/v1/exchanges/chaos/publish', { routingKey: queue, body: 1 }));
    const pulled = published && (await call(`/v1/queues/${queue}/pull`, { waitMs: 20_000 }));
    if (pulled) await call(`/v1/queues/${queue}/ack`, { receipts: [pulled.messages[0].receipt] });
  }
}
