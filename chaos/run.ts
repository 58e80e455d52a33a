import { setTimeout as sleep } from 'node:timers/promises';
import { range, until } from '../test/support/until.js';
import { eventsWorker, publisher, pullWorker, QUEUES } from './actors.js';
import { clientPublisher, clientWorker } from './clients.js';
import { FAULTS, faultsFor } from './faults.js';
import { ORDERED_QUEUES, orderedPublisher, orderedWorker } from './ordered.js';
import { randomFor } from './random.js';
import { requester, responder } from './requests.js';
import { planner, scheduledWorker } from './schedules.js';
import { streamReaders } from './stream-readers.js';
import { Stage } from './stage.js';

const LONGEST_RUN_MS = 3_600_000;
const UNDELIVERABLE = 'hopgate.delay.v1.undeliverable';
const MAX_BACKLOG = 20_000;

/** Returns every kind of fault once per round, in an order that the seed determines. */
function plan(kinds, rounds, random) {
  return range(rounds).flatMap(() =>
    kinds
      .map((kind) => [random.between(0, 1e9), kind])
      .sort(([a], [b]) => a - b)
      .map(([, kind]) => kind),
  );
}

/** Waits until every confirmed message has arrived, or until no missing message has arrived for `patienceMs`. */
async function settleDown({ amqp, ledger, scheduled, keyLedger }, patienceMs) {
  const missing = () => ledger.lost() + scheduled.lost() + keyLedger.unfinished;
  for (let lost = missing(), since = Date.now(); lost > 0 && Date.now() - since < patienceMs; await sleep(200)) {
    for (const body of await amqp.bodies(UNDELIVERABLE)) ledger.findSetAside(body);
    if (missing() < lost) [lost, since] = [missing(), Date.now()];
  }
}

/**
 * Counts every message that is still on the broker as delivered. This detects a message that was published despite a
 * "no".
 */
async function sweep({ amqp, ledger, requests, scheduled }) {
  const waiting = [...range(8).map((level) => `hopgate.delay.v1.0${level}`), 'hopgate.delay.v1.due'];
  await until(
    async () => (await Promise.all(waiting.map(amqp.depth))).every((depth) => depth === 0),
    'the delays to end',
  );
  for (const queue of [...QUEUES, 'hooked']) for (const body of await amqp.bodies(queue)) ledger.deliver(body, true);
  // Replicas regularly read this queue to keep it from expiring. During such a read, a replica holds the messages and
  // counts as a consumer.
  await until(async () => {
    for (const body of await amqp.bodies(UNDELIVERABLE)) ledger.deliver(body, true);
    const { messageCount, consumerCount } = await amqp.inspect(UNDELIVERABLE);
    return messageCount + consumerCount === 0;
  }, 'the undeliverable queue to be empty');
  for (const body of await amqp.bodies('requests')) requests.deliver(body, true);
  for (const body of await amqp.bodies('scheduled')) scheduled.deliver(body, true);
}

function reportOf(stage) {
  const { ledger, requests, scheduled, keyLedger, recoveriesMs, gatewayFailures, bystander, byClients, ofUsers } =
    stage;
  const [ofMessages, ofRequests, ofSchedules] = [ledger, requests, scheduled].map((each) => each.report());
  const { lost, deliveredAfterNo, neverSent, failedWithoutPublished } = ofRequests;
  return {
    ...ofMessages,
    passed:
      ofMessages.passed &&
      ofRequests.passed &&
      ofSchedules.passed &&
      keyLedger.violations.length + keyLedger.unfinished === 0 &&
      gatewayFailures.length + bystander.failures.length === 0,
    requests: ofRequests.sent,
    replies: ofRequests.confirmed,
    requestViolations: lost + deliveredAfterNo + neverSent + failedWithoutPublished,
    schedules: ofSchedules.confirmed + ofSchedules.no,
    schedulesCancelled: ofSchedules.no,
    schedulesLost: ofSchedules.lost,
    deliveredAfterCancel: ofSchedules.deliveredAfterNo,
    clientConfirmed: byClients.confirmed,
    clientJobs: byClients.jobs,
    orderedJobs: keyLedger.finished,
    orderedLost: keyLedger.unfinished,
    orderViolations: keyLedger.violations.length,
    privateMessages: ofUsers.messages,
    bystanderRequests: bystander.requests,
    bystanderFailures: bystander.failures.length,
    gatewayFailures: gatewayFailures.length,
    slowestRecoveryMs: Math.max(0, ...recoveriesMs),
  };
}

/** Runs every kind of client against three replicas while injecting faults, and returns the ledger's report. */
export async function runChaos({
  seed,
  messages,
  rounds,
  nodes = 1,
  kinds = faultsFor(nodes),
  answerEarly = false,
  // If a leader changes while a message is between two delay queues, the broker retries only after three minutes.
  patienceMs = nodes > 1 ? 400_000 : 30_000,
  log = () => {},
}) {
  const started = Date.now();
  const faults = plan(kinds, rounds, randomFor(seed, 'plan'));
  const state = { publishing: true, working: true, allowance: 0 };
  const stage = Object.assign(new Stage(seed, answerEarly), {
    publishing: () => state.publishing && Date.now() - started < LONGEST_RUN_MS,
    mayPublish: () =>
      ledger.confirmed < state.allowance && (answerEarly || ledger.confirmed - ledger.seen.size < MAX_BACKLOG),
    working: () => state.working,
  });
  const { ledger } = stage;
  const cast = (actor, count, queue = '') =>
    range(count).map((n) => actor(stage, randomFor(seed, `${actor.name} ${queue} ${n}`), queue));
  try {
    await stage.open(nodes);
    const senders = [
      ...cast(publisher, 6),
      ...cast(clientPublisher, 2),
      ...cast(requester, 2),
      ...cast(planner, 1),
      ...ORDERED_QUEUES.flatMap((queue) => cast(orderedPublisher, 1, queue)),
    ];
    const receivers = [
      ...QUEUES.flatMap((queue) => [
        ...cast(pullWorker, 3, queue),
        ...cast(eventsWorker, 1, queue),
        ...cast(clientWorker, 1, queue),
      ]),
      ...ORDERED_QUEUES.flatMap((queue) => cast(orderedWorker, 4, queue)),
      streamReaders(stage, (name) => randomFor(seed, name)),
      ...cast(responder, 1),
      ...cast(scheduledWorker, 1),
    ];
    const share = messages / faults.length;
    const confirms = (count) => until(() => ledger.confirmed >= count, 'publishing to go on', 120_000 + 2 * share);
    for (const [index, fault] of faults.entries()) {
      // Each fault is injected while its share of the messages is being published.
      const from = Math.max(ledger.confirmed, index * share);
      state.allowance = from + 2 * share;
      await confirms(from + share / 4);
      log(`${ledger.confirmed} confirmed: ${fault}`);
      await FAULTS[fault](stage, randomFor(seed, `fault ${index}`));
    }
    state.allowance = messages;
    await confirms(messages);
    state.publishing = false;
    await Promise.all(senders);
    await settleDown(stage, patienceMs);
    state.working = false;
    await Promise.all(receivers);
    await sweep(stage);
    if (ledger.lost() > 0) log('Lost:', ledger.lostByRoute());
    const failures = [stage.gatewayFailures, stage.bystander.failures, stage.keyLedger.violations];
    for (const failure of failures.flatMap((list) => list.slice(0, 20))) log(failure);
    return { ...reportOf(stage), faults: faults.length, seconds: Math.round((Date.now() - started) / 1000) };
  } finally {
    Object.assign(state, { publishing: false, working: false });
    await stage.close();
  }
}
