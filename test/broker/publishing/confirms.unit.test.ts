// Tests the confirm state machine, from Publisher down to ConfirmChannel. Each test scripts the channels' events. The
// other files in this folder test what a real broker sends, and when.
import { EventEmitter } from 'node:events';
import { expect, it } from 'vitest';
import { BrokerRefusal, connectionLost } from '../../../dist/broker/dialect/broker-errors.js';
import { Publisher } from '../../../dist/broker/publishing/publisher.js';
import { loadSettings } from '../../../dist/core/config/load-settings.js';
import { Background } from '../../../dist/core/lifecycle/background.js';
import { Drain } from '../../../dist/core/lifecycle/drain.js';
import { Accounts } from '../../../dist/core/limits/accounts.js';
import { Log } from '../../../dist/core/logging/log.js';
import { range } from '../../support/until.js';
import { useVirtualClock, watch } from '../../support/virtual-clock.js';

const advance = useVirtualClock();

class ScriptedChannel {
  open = true;
  unconfirmed = [];
  raw = Object.assign(new EventEmitter(), {
    sendMessage: ({ properties, content, ...fields }) => this.unconfirmed.push({ fields, properties, content }),
    pushConfirmCallback: (answer) => (this.unconfirmed.at(-1).answer = answer),
  });

  onClosed = (listener) => this.raw.on('close', listener);
  ack = (count = Infinity) => this.unconfirmed.splice(0, count).forEach(({ answer }) => answer(null));
  nack = () => this.unconfirmed.shift().answer(new Error('nacked'));
  return = (index) => this.raw.emit('return', this.unconfirmed[index]);

  close(refusal) {
    Object.assign(this, { open: false, refusal });
    this.raw.emit('close', refusal?.toProblem() ?? connectionLost());
  }
}

function setUp(environment = {}) {
  const channels = [];
  const ignore = () => {};
  const publishing = {
    frameMax: 131_072,
    channelLimit: 1900,
    get channels() {
      return channels.filter(({ open }) => open).length;
    },
    onChange: ignore,
    notePublish: ignore,
    openConfirmChannel: async () => channels[channels.push(new ScriptedChannel()) - 1],
  };
  const broker = {
    publishing,
    quota: { onShortage: ignore, admit: (_, open) => open() },
    requireReady: ignore,
    onConnectionRefused: ignore,
  };
  broker.onBlocked = (listener) =>
    (broker.block = (reason) => listener((broker.blocked = publishing.blocked = reason)));
  const settings = loadSettings({ PUBLISH_CONNECTIONS: '0', CONFIRM_TIMEOUT_MS: '10000', ...environment });
  const log = new Log('silent');
  const publisher = new Publisher(broker, settings, new Accounts(), new Drain(), log, new Background(log));

  const channelOf = (queue) =>
    channels.find(({ open, unconfirmed }) => open && unconfirmed[0]?.fields.routingKey === queue);
  const send = async (queue, count = 1) => {
    const messageOf = (n) => ({ exchange: '', routingKey: queue, content: Buffer.from([n]), properties: {} });
    const verdicts = publisher.send(range(count).map(messageOf), { account: 'a' });
    const state = watch(
      verdicts.then((all) => all.map((each) => (each.code ? `${each.code} ${each.published}` : each))),
    );
    await advance();
    return state;
  };
  /** The first message to an exchange is sent in isolation. Most tests call this to get past that message. */
  const warmUp = async () => {
    await send('first');
    channelOf('first').ack();
  };
  return { broker, publisher, channelOf, send, warmUp };
}

it('responds only after the last confirm, with a separate result for each message', async () => {
  const { send, channelOf, warmUp, publisher } = setUp();
  await warmUp();
  const call = await send('a', 3);
  const channel = channelOf('a');
  channel.return(1);
  channel.ack(2);
  await advance(1000);
  expect([call, publisher.inFlight]).toEqual([{}, 1]);

  channel.nack();
  await advance();
  expect([call.result, publisher.inFlight]).toEqual([['routed', 'unroutable', 'broker-rejected maybe'], 0]);
});

it('sends the first message in isolation, and then sends the rest in order within the window', async () => {
  const { send, channelOf } = setUp();
  const call = await send('a', 40);
  const windows = [];
  for (let channel; (channel = channelOf('a')); await advance()) {
    windows.push(channel.unconfirmed.map(({ content }) => content[0]));
    channel.ack();
  }
  expect([windows.map(({ length }) => length), windows.flat()]).toEqual([[1, 30, 9], range(40)]);
  expect(call.result).toEqual(Array(40).fill('routed'));
});

it('reports "no" for every message when the broker refuses the isolated first message', async () => {
  const { send, channelOf } = setUp();
  const call = await send('a', 3);
  channelOf('a').close(new BrokerRefusal(Object.assign(new Error('access refused'), { code: 403 })));
  await advance();
  expect(call.result).toEqual(Array(3).fill('forbidden no'));
});

it.each([
  ['a lost connection', ({ channelOf }) => channelOf('a').close(), 'broker-unavailable'],
  ['an alarm', ({ broker }) => broker.block('low on memory'), 'broker-blocked'],
])('after %s, reports "maybe" for sent messages and "no" for the rest', async (_, interrupt, code) => {
  const parts = setUp();
  await parts.warmUp();
  const call = await parts.send('a', 32);
  interrupt(parts);
  await advance();
  expect(call.result).toEqual([...Array(30).fill(`${code} maybe`), `${code} no`, `${code} no`]);
});

it('refuses a target after two seconds without a confirm, serves others, and accepts it after a confirm', async () => {
  const { send, channelOf, warmUp } = setUp();
  await warmUp();
  await send('slow');
  await advance(1800);
  expect(await send('slow')).toEqual({});
  await advance(300);
  expect((await send('slow')).result).toEqual(['overloaded no']);

  const healthy = await send('healthy');
  channelOf('healthy').ack();
  channelOf('slow').ack();
  await advance();
  expect(healthy.result).toEqual(['routed']);
  expect(await send('slow')).toEqual({});
  expect(channelOf('slow').unconfirmed).toHaveLength(1);
});

it('times out with "maybe", frees the budget, and probes the target with one message on a new channel', async () => {
  const { send, channelOf, warmUp, publisher } = setUp();
  await warmUp();
  const call = await send('a', 2);
  const channel = channelOf('a');
  await advance(9900);
  expect(call).toEqual({});
  await advance(200);
  expect([call.result, publisher.inFlight, channel.open]).toEqual([Array(2).fill('confirm-timeout maybe'), 0, true]);

  await advance(20_000);
  await send('a', 5);
  expect([channel.open, channelOf('a').unconfirmed.length]).toEqual([false, 1]);
});

it('does not count the duration of an alarm against a target', async () => {
  const { broker, send, warmUp, channelOf } = setUp({ CONFIRM_TIMEOUT_MS: '60000' });
  await warmUp();
  await send('a');
  broker.block('low on memory');
  await advance(20_000);
  broker.blocked = broker.publishing.blocked = undefined;
  await advance(200);
  expect([await send('a'), channelOf('a').unconfirmed.length]).toEqual([{}, 2]);
});
