// The publishers for the broadcast report. They run in a separate process so that the subscribers do not slow them
// down.
import { connect } from 'amqplib';
import { inParallel, range } from '../test/support/until.js';
import { atRate, now } from './figures.js';
import { bodyOf, publishByAmqp } from './stage.js';

const PUBLISHERS = 10;
const channel = await (await connect(process.argv[2], { noDelay: true })).createConfirmChannel();

async function post(url, body) {
  const response = await fetch(url, { method: 'POST', body: JSON.stringify(body) });
  await response.arrayBuffer();
  if (!response.ok) throw new Error(`${url} answered ${response.status}`);
}

process.on('disconnect', () => process.exit());
process.on('message', async ({ to: { url, wrapped, exchange }, messages, perSecond }) => {
  const publish = () => {
    const body = { ...bodyOf(232), at: now() };
    return url ? post(url, wrapped ? { body } : body) : publishByAmqp(channel, exchange, '', body, false);
  };
  const started = now();
  await (perSecond ? atRate(perSecond, messages, publish) : inParallel(range(messages), PUBLISHERS, publish));
  process.send({ started });
});
process.send('ready');
