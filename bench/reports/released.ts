import { join } from 'node:path';
import { installHopgate } from '../../test/support/releases.js';
import { compare } from '../compare.js';
import { publishBatches, publishSingly } from '../publishing.js';

export const COMMIT = '1eafd19';
export const releasedMain = () => join(installHopgate(COMMIT), 'dist/main.js');

/** Compares publishing with the release at `COMMIT`, with a local broker and with a broker that is 2 ms away. */
export async function released(stage) {
  const main = releasedMain();
  const links = { near: stage.broker.url(), '2 ms away': await stage.startSlowLink() };
  const rows = [];
  for (const [distance, AMQP_URL] of Object.entries(links)) {
    const [ours, theirs] = [await stage.startGateway({ AMQP_URL }), await stage.startGateway({ AMQP_URL }, main)];
    for (const [work, publish, options] of [
      ['single publish', publishSingly, {}],
      ['batches of 100', publishBatches, {}],
      ['batches of 1,000', publishBatches, { each: 1000 }],
      ['single publish, quorum', publishSingly, { type: 'quorum' }],
      ['batches of 100, quorum', publishBatches, { type: 'quorum' }],
      ['single publish, 100 queues', publishSingly, { queues: 100 }],
      ['batches of 100, 100 queues', publishBatches, { queues: 100 }],
      ['single publish, 100 quorum queues', publishSingly, { queues: 100, type: 'quorum' }],
    ]) {
      const on = (gateway) => () => publish(stage, gateway, options);
      rows.push([`${work}, ${distance}`, on(ours), COMMIT, on(theirs), 0.9]);
    }
  }
  await compare(stage, 'Publishing beside the last release', rows);
}
