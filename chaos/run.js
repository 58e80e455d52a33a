import { setTimeout as sleep } from 'node:timers/promises';
import { Amqp } from '../test/support/amqp.js';
import { TestBroker } from '../test/support/broker.js';
import { Gateway } from '../test/support/gateway.js';
import { Proxy } from '../test/support/proxy.js';
import { range, until } from '../test/support/until.js';
import { publisher, pullWorker, QUEUES, streamWorker } from './actors.js';
import { FAULTS } from './faults.js';
import { Ledger } from './ledger.js';
import { randomFor } from './random.js';

const LONGEST_RUN_MS = 900_000;
const MAX_BACKLOG = 20_000;

/** Every kind of fault, `rounds` times over, in an order that the seed decides. */
function plan(kinds, rounds, random) {
  return range(rounds).flatMap(() =>
    kinds
      .map((kind) => [random.between(0, 1e9), kind])
      .sort(([a], [b]) => a - b)
      .map(([, kind]) => kind),
  );
}

/** Waits until nothing confirmed is missing, or until nothing more has come for a while. */
async function settleDown(ledger, patienceMs) {
  for (let lost = ledger.lost(), since = Date.now(); lost > 0 && Date.now() - since < patienceMs; await sleep(200)) {
    if (ledger.lost() < lost) [lost, since] = [ledger.lost(), Date.now()];
  }
}

/** Whatever is still on the broker counts as delivered, so that a message that got "no" cannot hide there. */
async function sweep(amqp, ledger) {
  const waiting = [...range(5).map((level) => `hopgate.delay.v1.0${level}`), 'hopgate.delay.v1.due'];
  await until(
    async () => (await Promise.all(waiting.map(amqp.depth))).every((depth) => depth === 0),
    'the delays to end',
  );
  for (const queue of [...QUEUES, 'hopgate.delay.v1.undeliverable'])
    for (const body of await amqp.bodies(queue)) ledger.deliver(body, true);
}

/** Runs publishers and workers over three replicas while faults strike, and returns the ledger's report. */
export async function runChaos({
  seed,
  messages,
  rounds,
  kinds = Object.keys(FAULTS),
  answerEarly = false,
  patienceMs = 30_000,
  log = () => {},
}) {
  const started = Date.now();
  const broker = await TestBroker.start();
  const amqp = new Amqp(broker.url());
  const ledger = new Ledger(seed);
  const faults = plan(kinds, rounds, randomFor(seed, 'plan'));
  const state = { publishing: true, working: true, allowance: 0 };
  const stage = {
    broker,
    ledger,
    replicas: [],
    recoveriesMs: [],
    proxies: await Promise.all(range(3).map(() => Proxy.start(broker.amqpPort))),
    publishing: () => state.publishing && Date.now() - started < LONGEST_RUN_MS,
    mayPublish: () =>
      ledger.confirmed < state.allowance && (answerEarly || ledger.confirmed - ledger.seen.size < MAX_BACKLOG),
    working: () => state.working,
    async startReplica(index) {
      const NODE_OPTIONS = answerEarly ? `--import=${new URL('answer-early.js', import.meta.url)}` : '';
      stage.replicas[index] = await Gateway.start({
        AMQP_URL: broker.url('%2F', { port: stage.proxies[index].port }),
        SHUTDOWN_GRACE_MS: 5000,
        NODE_OPTIONS,
      });
    },
  };
  try {
    await amqp.exchange('chaos', 'direct');
    for (const type of QUEUES) await amqp.bind(await amqp.queue(type, { 'x-queue-type': type }), 'chaos', type);
    await Promise.all(range(3).map(stage.startReplica));
    const publishers = range(6).map((n) => publisher(stage, randomFor(seed, `publisher ${n}`)));
    const workers = QUEUES.flatMap((queue) =>
      [pullWorker, pullWorker, pullWorker, streamWorker].map((worker, n) =>
        worker(stage, randomFor(seed, queue + n), queue),
      ),
    );
    const share = messages / faults.length;
    for (const [index, fault] of faults.entries()) {
      // Each fault strikes while its share of the messages is on the way.
      const from = Math.max(ledger.confirmed, index * share);
      state.allowance = from + 2 * share;
      await until(() => ledger.confirmed >= from + share / 4, 'publishing to go on', 120_000);
      log(`${ledger.confirmed} confirmed: ${fault}`);
      await FAULTS[fault](stage, randomFor(seed, `fault ${index}`));
    }
    state.allowance = messages;
    await until(() => ledger.confirmed >= messages, 'the last messages', 120_000);
    state.publishing = false;
    await Promise.all(publishers);
    await settleDown(ledger, patienceMs);
    state.working = false;
    await Promise.all(workers);
    await sweep(amqp, ledger);
    return {
      ...ledger.report(),
      faults: faults.length,
      slowestRecoveryMs: Math.max(0, ...stage.recoveriesMs),
      seconds: Math.round((Date.now() - started) / 1000),
    };
  } finally {
    Object.assign(state, { publishing: false, working: false });
    amqp.close();
    await Promise.all(stage.replicas.map((replica) => replica.kill()));
    stage.proxies.forEach((proxy) => proxy.close());
    await broker.kill();
  }
}
