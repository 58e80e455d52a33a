// Tests the pull state machine, from QueuePuller down to Pull. Each test scripts what the queue's channels deliver. The
// other files in this folder test what a real broker sends, and when.
import { expect, it } from 'vitest';
import { Delivery } from '../../../dist/broker/consuming/delivery.js';
import { Accounts } from '../../../dist/core/limits/accounts.js';
import { HeldBytes } from '../../../dist/core/limits/held-bytes.js';
import { Problem } from '../../../dist/core/problem/problem.js';
import { QueuePuller } from '../../../dist/messaging/consume/pull/queue-puller.js';
import { range } from '../../support/until.js';
import { useVirtualClock, watch } from '../../support/virtual-clock.js';

const advance = useVirtualClock();

function setUp({ maxHeldBytes = 1e9 } = {}) {
  const held = new HeldBytes({ MAX_HELD_BYTES: maxHeldBytes }, new Accounts());
  const queue = { ready: [], consumers: new Set(), prefetches: [], returned: [], answering: Promise.resolve() };
  const deliver = () => {
    for (const consumer of queue.consumers) {
      for (; consumer.credit > 0 && queue.ready.length > 0; consumer.credit--)
        consumer.onDelivery(new Delivery(consumer.channel, queue.ready.shift()));
    }
  };
  const openChannel = async () => {
    const channel = {
      open: true,
      unsettledCount: 0,
      rescuing: 0,
      onClosed: () => () => {},
      onSettlementsSent: () => {},
      countReady: () => queue.answering.then(() => queue.ready.length),
      async consumeQuickly(credit, callbacks) {
        await queue.answering;
        const consumer = { ...callbacks, credit, channel };
        queue.prefetches.push(credit);
        queue.consumers.add(consumer);
        queue.onConsume?.();
        deliver();
        return consumer;
      },
      cancel: async (consumer) => queue.consumers.delete(consumer),
      cancelExhausted: (consumer) => queue.consumers.delete(consumer),
      whyCancelled: async () => ((channel.open = false), new Problem('queue-not-found', 'It was deleted.')),
      budget: held.deliveries,
      countBytes: (change, account) => held.deliveries.add(account, change),
      settle: ({ message }, outcome) => queue.returned.push([message.id, outcome]),
    };
    return channel;
  };
  const info = { type: 'classic', expiresMs: Infinity };
  const puller = new QueuePuller('jobs', { open: openChannel }, { ofQueue: async () => info, forget() {} }, held);

  let ids = 0;
  const publish = (count, fields = {}) => {
    queue.ready.push(...range(count).map(() => ({ id: ids++, fields, content: Buffer.alloc(100), properties: {} })));
    deliver();
  };
  const pull = (max, waitMs, signal = new AbortController().signal) => {
    const taken = puller.take({ account: 'a', max, deadline: performance.now() + waitMs, signal });
    return watch(taken.then((deliveries) => deliveries.map(({ message }) => message.id)));
  };
  /** Stops the queue from responding. Returns a function that resumes it. */
  const stall = () => {
    let resume;
    queue.answering = new Promise((resolve) => (resume = resolve));
    return resume;
  };
  return { queue, puller, publish, pull, stall };
}

it('fetches no more messages than it returns, and learns the message size from the first one', async () => {
  const { queue, publish, pull } = setUp();
  publish(8);
  const first = pull(5, 20_000);
  await advance(10);
  const second = pull(5, 20_000);
  await advance(10);
  expect([first.result, second.result]).toEqual([range(5), [5, 6, 7]]);
  expect([queue.prefetches, queue.returned, queue.consumers.size]).toEqual([[1, 4, 3], [], 0]);
});

it.each([
  ['counts again after requeued messages, because more of them may follow', true, range(5)],
  ['does not wait for new messages that arrive after its count', false, range(2)],
])('%s', async (_, redelivered, expected) => {
  const { queue, publish, pull } = setUp();
  publish(2, { redelivered });
  queue.onConsume = () => queue.prefetches.length === 1 && publish(3, { redelivered });
  const pulled = pull(10, 0);
  await advance(10);
  expect(pulled.result).toEqual(expected);
});

it('waits for one message on an empty queue, and responds as soon as it arrives', async () => {
  const { queue, publish, pull } = setUp();
  const waiting = pull(10, 20_000);
  await advance(15_000);
  expect([waiting, queue.prefetches]).toEqual([{}, [1]]);
  publish(3);
  await advance();
  expect([waiting.result, queue.ready.length, queue.consumers.size]).toEqual([[0], 2, 0]);
});

it('returns no messages when waitMs has passed, and not earlier', async () => {
  const { queue, puller, pull } = setUp();
  const waiting = pull(1, 5000);
  await advance(4990);
  expect(waiting).toEqual({});
  await advance(20);
  expect([waiting.result, queue.consumers.size, puller.idle]).toEqual([[], 0, true]);
});

it('keeps a few consumers for any number of waiting pulls, and serves the others in order', async () => {
  const { queue, publish, pull } = setUp();
  const pulls = range(100).map(() => pull(1, 20_000));
  await advance(100);
  expect(queue.consumers.size).toBe(8);
  for (let n = 0; n < pulls.length; n++) {
    publish(1);
    await advance(10);
  }
  const ids = pulls.flatMap(({ result }) => result);
  // The broker decides the order among the eight pulls that have a consumer.
  expect([...ids.slice(0, 8).sort(), ...ids.slice(8)]).toEqual(range(100));
});

it('groups many pulls into one fetch when the queue has enough messages for them', async () => {
  const { queue, publish, pull } = setUp();
  publish(1000);
  pull(2, 0);
  await advance(10);
  const pulls = range(50).map(() => pull(1, 20_000));
  await advance(10);
  expect([pulls.flatMap(({ result }) => result), queue.prefetches]).toEqual([range(52).slice(2), [1, 1, 50]]);
});

it('fetches nothing for a client that has disconnected', async () => {
  const { queue, publish, pull } = setUp();
  const client = new AbortController();
  const waiting = pull(1, 20_000, client.signal);
  await advance(100);
  client.abort();
  await advance();
  publish(1);
  expect([waiting.result, queue.ready.length, queue.consumers.size]).toEqual([[], 1, 0]);
});

it('fails five seconds after waitMs if the queue does not respond, and requeues a late delivery', async () => {
  const { queue, publish, pull, stall } = setUp();
  publish(1);
  const resume = stall();
  const waiting = pull(1, 1000);
  await advance(5990);
  expect(waiting).toEqual({});
  await advance(20);
  expect(waiting.error).toMatchObject({ code: 'overloaded', message: expect.stringContaining('not answering') });
  resume();
  await advance(10);
  expect(queue.returned).toEqual([[0, 'give-back']]);
});

it('stops at the memory budget, and requeues the messages that exceed it', async () => {
  const { queue, publish, pull } = setUp({ maxHeldBytes: 250 });
  publish(5);
  const first = pull(4, 0);
  await advance(10);
  const second = pull(1, 0);
  await advance(10);
  expect([first.result, second.error.code]).toEqual([[0, 1, 2], 'overloaded']);
  expect(queue.returned).toEqual([3, 4].map((id) => [id, 'give-back']));
});

it('fails a waiting pull when its queue is deleted', async () => {
  const { queue, pull } = setUp();
  const waiting = pull(1, 20_000);
  await advance(100);
  for (const consumer of queue.consumers) consumer.onCancelled();
  await advance();
  expect(waiting.error.code).toBe('queue-not-found');
});
