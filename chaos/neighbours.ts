import { Senders } from '../test/support/senders.js';
import { inParallel, range, until } from '../test/support/until.js';

const THROTTLED = '429 overloaded no';
const MEGABYTE = Buffer.alloc(1_000_000, 97);

/**
 * Publishes to a queue through every replica while `fault` runs. Then checks the responses against the queue's depth.
 */
async function whileSending({ amqp, ledger, replicas }, queue, options, fault) {
  const fields = () => ({ routingKey: queue });
  const paths = [`/v1/queues/${queue}/publish`, '/v1/exchanges/chaos/publish'];
  const senders = replicas.map(
    (replica, n) => new Senders(replica, paths[n % 2], { ...options, ...(n % 2 && { fields }) }),
  );
  const untilEach = (count, ending) => Promise.all(senders.map((each) => each.untilMore(count, ending)));
  try {
    await fault(untilEach);
  } finally {
    await Promise.all(senders.map((each) => each.stop()));
  }
  const total = (ending) => senders.reduce((sum, each) => sum + each.count(ending), 0);
  const depth = await amqp.depth(queue);
  if (depth < total('200') || depth > total('200') + total('maybe')) ledger.violate('wrongAnswersUnderLoad');
}

/** Runs `use` with a new queue on the last node, bound to the exchange that everyone uses. */
async function withQueue({ amqp }, type, use) {
  const queue = await amqp.queue(`troubled.${Date.now()}`, { 'x-queue-type': type });
  await amqp.bind(queue, 'chaos', queue);
  await use(queue);
  await amqp.deleteQueue(queue);
}

/** Stalls a busy queue until its publishers are refused. Then resumes the queue and waits until they succeed again. */
function holdUp(stage, queue, stop, untilServed) {
  return whileSending(stage, queue, { clients: 2, batch: 100, everyMs: 200 }, async (untilEach) => {
    await untilEach(200, '200');
    const goOn = await stop();
    try {
      await untilEach(200, THROTTLED);
      await untilServed();
    } finally {
      await goOn();
    }
    await untilEach(200, '200');
  });
}

/**
 * Freezes the last node. All replicas are moved off it first, because a replica that is connected to a frozen node
 * cannot serve requests until its heartbeat times out.
 */
async function freezeNode(stage, random) {
  const { cluster, proxies, bystander, replicas } = stage;
  const frozen = cluster.nodes.at(-1);
  const links = proxies.flat().filter(({ target }) => target === frozen.amqpPort);
  for (const proxy of links) Object.assign(proxy, { refusing: true }).cut();
  await stage.untilHealthy();
  await withQueue(stage, 'classic', (queue) =>
    bystander.watch(replicas, random, (untilServed) => holdUp(stage, queue, () => frozen.freeze(), untilServed), [
      'bystander.classic',
    ]),
  );
  for (const proxy of links) proxy.refusing = false;
}

/** Uses as much of `MAX_CLIENTS` and `MAX_HELD_BYTES` as it can on every replica, and then releases it. */
async function beGreedy({ amqp, replicas, greedyKey }, queue, untilServed) {
  const taken = [];
  for (const greedy of replicas.map((replica) => replica.as(greedyKey))) {
    const [streams, receipts] = [[], []];
    // Fill MAX_HELD_BYTES first, because a pull also counts against MAX_CLIENTS.
    await until(async () => {
      await amqp.send(queue, ...Array(8).fill(MEGABYTE));
      const { body } = await greedy.fast(`/v1/queues/${queue}/pull`, { max: 8, leaseMs: 600_000 });
      receipts.push(...(body.messages ?? []).map(({ receipt }) => receipt));
      return body.detail?.includes('MAX_HELD_BYTES');
    }, 'MAX_HELD_BYTES');
    await until(async () => {
      const opened = await inParallel(range(50), 10, () => greedy.events('/v1/exchanges/chaos/events?routingKey=none'));
      streams.push(...opened);
      return opened.some(({ names }) => names.includes('closed'));
    }, 'MAX_CLIENTS');
    taken.push({ greedy, streams, receipts });
  }
  await untilServed();
  for (const { greedy, streams, receipts } of taken) {
    for (const stream of streams) stream.close();
    await greedy.fast(`/v1/queues/${queue}/ack`, { receipts });
  }
}

const watched = (type, fault) => async (stage, random) => {
  await stage.untilHealthy();
  await withQueue(stage, typeof type === 'function' ? type(random) : type, (queue) =>
    stage.bystander.watch(stage.replicas, random, (untilServed) => fault(stage, queue, untilServed)),
  );
};

/** Faults that must affect only their own target or caller. The bystander runs jobs throughout each one. */
export const NEIGHBOUR_FAULTS = {
  'queue stalled': watched(
    (random) => random.pick(['classic', 'quorum']),
    (stage, queue, untilServed) =>
      holdUp(stage, queue, () => stage.cluster.nodes.at(-1).stall('/', queue), untilServed),
  ),
  'queue flooded': watched('quorum', (stage, queue, untilServed) =>
    whileSending(stage, queue, { clients: 2, batch: 1000 }, (untilEach) =>
      Promise.all([untilEach(5000), untilServed()]),
    ),
  ),
  'greedy key': watched('classic', beGreedy),
  'node frozen': freezeNode,
};
