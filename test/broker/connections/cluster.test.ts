import { expect, it, onTestFinished } from 'vitest';
import { Amqp } from '../../support/amqp.js';
import { Cluster } from '../../support/cluster.js';
import { Gateway } from '../../support/gateway.js';
import { Senders } from '../../support/senders.js';
import { range, until } from '../../support/until.js';
import { QUORUM } from '../../support/world.js';

it(
  'fails over to another node in AMQP_URL when its node is killed, and loses nothing on a quorum queue',
  { timeout: 240_000 },
  async () => {
    const cluster = new Cluster();
    onTestFinished(cluster.kill);
    const nodes = (await cluster.form(3)).toReversed();
    const [connected, , survivor] = nodes;
    const gateway = await Gateway.start({ AMQP_URL: nodes.map((node) => node.url()).join(',') });
    const amqp = new Amqp(survivor.url());
    onTestFinished(() => (amqp.close(), gateway.kill()));
    await gateway.put('/v1/queues/jobs', { arguments: QUORUM });
    await amqp.queue('watched', QUORUM);
    await expect.poll(async () => (await survivor.api('GET', 'queues/%2F/jobs')).members?.length).toBe(3);
    const events = await gateway.subscribe('/v1/queues/watched/events?autoAck=true');

    const sent = [];
    let stopped = false;
    const publishers = range(4).map(async () => {
      while (!stopped && sent.length < 200_000) {
        const entry = { n: sent.length };
        sent.push(entry);
        entry.result = await gateway.fast('/v1/queues/jobs/publish', { body: entry.n });
        if (entry.result.status !== 200) await gateway.ready();
      }
    });
    const confirmed = () => sent.filter(({ result }) => result?.status === 200);
    await until(() => confirmed().length > 100);
    await connected.kill();
    const before = confirmed().length;
    await until(() => confirmed().length > before + 100);
    stopped = true;
    await Promise.all(publishers);

    const stored = new Set(await amqp.bodies('jobs'));
    expect(confirmed().filter(({ n }) => !stored.has(n))).toEqual([]);
    expect(sent.filter(({ n, result }) => result.body.published === 'no' && stored.has(n))).toEqual([]);
    expect(await gateway.metric('hopgate_broker_reconnects_total')).toBeGreaterThan(0);
    await events.next('ready', 2);
    await amqp.send('watched', 'after');
    expect(await events.received(1)).toMatchObject([{ body: 'after' }]);
  },
);

it(
  'serves healthy queues while clients publish to a classic queue on a frozen node',
  { timeout: 240_000 },
  async () => {
    const cluster = new Cluster();
    onTestFinished(cluster.kill);
    const [connected, , frozen] = await cluster.form(3);
    const gateway = await Gateway.start({ AMQP_URL: connected.url() });
    const [near, far] = [new Amqp(connected.url()), new Amqp(frozen.url())];
    onTestFinished(() => (near.close(), far.close(), gateway.kill()));
    await Promise.all([near.queue('classic'), near.queue('quorum', QUORUM), far.queue('far')]);
    const sendTo = (queue, options) => new Senders(gateway, `/v1/queues/${queue}/publish`, options);
    const stalled = sendTo('far', { clients: 8, batch: 100 });
    const bystanders = ['classic', 'quorum'].map((queue) => sendTo(queue, { everyMs: 20 }));
    await stalled.untilMore(1000, '200');

    const thaw = await frozen.freeze();
    onTestFinished(thaw);
    await stalled.untilMore(1000, '429 overloaded no');
    thaw();
    await stalled.untilMore(1000, '200');
    await Promise.all([stalled, ...bystanders].map(({ stop }) => stop()));
    expect(bystanders.map(({ kinds }) => kinds)).toEqual([['200'], ['200']]);
    expect(await near.depth('classic')).toBe(bystanders[0].sent);
    expect(await near.depth('far')).toBeGreaterThanOrEqual(stalled.count('200'));
    expect(await near.depth('far')).toBeLessThanOrEqual(stalled.count('200') + stalled.count('maybe'));
  },
);
