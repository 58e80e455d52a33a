// runtimes.test.ts compiles this file against the packed client.
import { Hopgate, HopgateError } from 'hopgate-client';

const hopgate = new Hopgate({ url: 'http://localhost:3000', key: async () => 'a-key', fetch });
const jobs = hopgate.queue<{ id: number }>('jobs');

await jobs.declare({ type: 'quorum' });
await jobs.publish({ body: { id: 7 } }).catch((error) => error instanceof HopgateError && error.published === 'no');
jobs.work(({ body, receipt }, { signal }) => [body.id.toFixed(), receipt.length, signal.aborted], { concurrency: 20 });
await jobs.ack((await jobs.pull({ leaseMs: 1000, maxAttempts: 5 })).messages);
for await (const { body, offset } of hopgate.stream<string>('feed').subscribe({ from: 'first' })) body.repeat(offset);

// @ts-expect-error The body has the wrong type.
await jobs.publish({ body: { id: 'seven' } });
// @ts-expect-error There is no such queue type.
await jobs.declare({ type: 'fast' });
// @ts-expect-error There is no such field.
await hopgate.exchange('orders').publish({ routing_key: 'a', body: 1 });
