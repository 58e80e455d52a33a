import { fileURLToPath } from 'node:url';
import { stringify } from 'yaml';
import { QUICK_DEAD_LETTER_RETRY } from '../dist/cli/local-broker/local-broker.js';
import { Amqp } from '../test/support/amqp.js';
import { Cluster } from '../test/support/cluster.js';
import { Gateway } from '../test/support/gateway.js';
import { Postgres } from '../test/support/postgres.js';
import { nodeWithTypeScript } from '../test/support/programs.js';
import { Proxy } from '../test/support/proxy.js';
import { scratchFile } from '../test/support/scratch.js';
import { range, until } from '../test/support/until.js';
import { Bystander, BYSTANDER_QUEUES } from './bystander.js';
import { USER_KEYS } from './actors.js';
import { Ledger } from './ledger.js';
import { KeyLedger, ORDERED_QUEUES } from './ordered.js';
import { randomFor } from './random.js';
import { startWebhookTarget } from './webhook-target.js';

const REPLICAS = 3;
const QUORUM = { 'x-queue-type': 'quorum' };
const QUEUE_ARGUMENTS = {
  classic: { 'x-queue-type': 'classic' },
  quorum: QUORUM,
  // Small segments, so that readers cross many of their ends.
  stream: { 'x-queue-type': 'stream', 'x-stream-max-segment-size-bytes': 200_000 },
  hooked: QUORUM,
  requests: QUORUM,
  long: QUORUM,
  scheduled: QUORUM,
  'ordered.classic': { 'x-queue-type': 'classic', 'x-single-active-consumer': true },
  'ordered.quorum': { ...QUORUM, 'x-single-active-consumer': true },
};

/** The brokers, the database, the replicas and the network between them. */
export class Stage {
  cluster = new Cluster();
  replicas = [];
  /** For each replica, one proxy to each broker node. */
  proxies = [];
  recoveriesMs = [];
  everStarted = [];
  bystander = new Bystander('the-bystander-key');
  key = 'the-key-of-all-other-actors';
  /** What the users of the client library have achieved. */
  byClients = { confirmed: 0, jobs: 0 };
  /** What the readers with a token for one routing key have received. */
  ofUsers = { messages: 0 };
  greedyKey = 'the-greedy-key';
  keyLedger = new KeyLedger();

  constructor(seed, answerEarly) {
    Object.assign(this, { seed, answerEarly, ledger: new Ledger(seed), requests: new Ledger(`${seed} requests`) });
    this.scheduled = new Ledger(`${seed} schedules`);
  }

  async open(nodeCount) {
    this.postgres = await Postgres.start();
    // Single-node runs are short. They cannot wait three minutes for a delayed message that became due during a
    // restart.
    const nodes = await this.cluster.form(nodeCount, nodeCount === 1 && { advancedConfig: QUICK_DEAD_LETTER_RETRY });
    // The classic queue is on the last node, which the faults can kill.
    this.amqp = new Amqp(nodes.at(-1).url());
    await this.amqp.exchange('chaos', 'direct');
    for (const [name, args] of Object.entries(QUEUE_ARGUMENTS))
      await this.amqp.bind(await this.amqp.queue(name, args), 'chaos', name);
    for (const key of USER_KEYS) await this.amqp.bind('stream', 'chaos', key);
    // The bystander's queues are on the first node, which is never frozen and is killed only with the whole cluster.
    const onHub = new Amqp(nodes[0].url());
    for (const name of BYSTANDER_QUEUES)
      await onHub.bind(await onHub.queue(name, { 'x-queue-type': name.split('.')[1] }), 'chaos', name);
    onHub.close();
    this.target = await startWebhookTarget(this.ledger, randomFor(this.seed, 'webhook target'));
    const keys = Object.entries({ bystander: this.bystander.key, greedy: this.greedyKey }).map(([name, key]) => ({
      name,
      key,
      scopes: ['admin'],
    }));
    const queues = ORDERED_QUEUES.map((name) => ({ name, orderBy: 'header.key' }));
    this.configFile = scratchFile('config.yaml', stringify({ keys, queues, webhooks: [this.target.entry] }));
    for (const replica of range(REPLICAS)) {
      const ownFirst = nodes.map((_, n) => nodes[(replica + n) % nodes.length]);
      this.proxies.push(await Promise.all(ownFirst.map(({ amqpPort }) => Proxy.start(amqpPort))));
    }
    await Promise.all(range(REPLICAS).map((index) => this.startReplica(index)));
    await this.declareDelayQueues();
  }

  /**
   * Declares the delay queues and writes them to disk before the first fault. A crash can empty a quorum queue in its
   * first second: see docs/reference/rabbitmq.md.
   */
  async declareDelayQueues() {
    const { nodes } = this.cluster;
    await this.replicas[0].publish(await this.amqp.queue('first-delay'), { body: 0, delayMs: 1 });
    await until(
      async () => (await nodes[0].api('GET', 'queues')).some(({ name }) => name === 'hopgate.delay.canary'),
      'the last delay queue',
    );
    await Promise.all(nodes.map((node) => node.saveQueueRegistry()));
  }

  async startReplica(index) {
    const settings = {
      AMQP_URL: this.proxies[index].map(({ port }) => this.cluster.nodes[0].url('%2F', { port })).join(),
      DATABASE_URL: this.postgres.url,
      CONFIG_FILE: this.configFile,
      SHUTDOWN_GRACE_MS: 300_000,
      API_KEY: this.key,
      TOKEN_SECRET: '5f1c9e0a7b3d48e6a2c4f8091b7d3e65',
      SSE_HEARTBEAT_MS: 2000,
      // These limits are low enough for the greedy caller to reach.
      MAX_CLIENTS: 400,
      MAX_HELD_BYTES: 64 * 1024 * 1024,
    };
    const patched = [...nodeWithTypeScript, fileURLToPath(new URL('answer-early.ts', import.meta.url))];
    const replica = await Gateway.start(settings, { command: this.answerEarly ? patched : undefined });
    this.everStarted.push((this.replicas[index] = replica));
  }

  /** Waits for recovery from earlier faults, so that any failure of the bystander is due to the next fault. */
  async untilHealthy() {
    const trial = new Bystander(this.bystander.key);
    const random = randomFor(this.seed, 'trial');
    await until(
      async () => {
        trial.failures.length = 0;
        for (const replica of this.replicas)
          for (const queue of BYSTANDER_QUEUES) await trial.doJob([replica], random, queue);
        return trial.failures.length === 0;
      },
      'the replicas to serve the bystander',
      180_000,
    );
  }

  /** The last output of each replica that crashed, and the errors that the other replicas logged. */
  get gatewayFailures() {
    return this.everStarted.flatMap(({ logs, run }) =>
      run.code ? [run.output.slice(-2000)] : logs.filter(({ level }) => level === 'error'),
    );
  }

  async close() {
    this.amqp?.close();
    await Promise.all(this.everStarted.map((replica) => replica.kill()));
    this.target?.close();
    for (const proxy of this.proxies.flat()) proxy.close();
    await Promise.all([this.cluster.kill(), this.postgres?.remove()]);
  }
}
