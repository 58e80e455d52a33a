import type { ErrorCode } from '../client.js';
import { call, describeProblem, isAskingForKey } from './api/api.js';
import './queues/dead-letters.js';
import { showDeadQueues } from './queues/dead-queues.js';
import { refreshDelays } from './jobs/delays.js';
import { byId, element, pause, say } from './ui/dom.js';
import { showCurl } from './messages/publish.js';
import './messages/pull.js';
import { readExchanges, readQueues } from './api/queue-source.js';
import { refreshQueueView } from './queues/queue-view.js';
import { chooseQueue, showQueues } from './queues/queues.js';
import { refreshInbound } from './jobs/inbound.js';
import { refreshSchedules } from './jobs/schedules.js';
import './messages/tail.js';
import { showView, currentRoute } from './ui/views.js';
import { refreshWebhooks } from './jobs/webhooks.js';

const REFRESH_MS = 1000;
const SLOW_REFRESH_EVERY = 5;
const REFRESHES = {
  overview: { often: [], seldom: [refreshSchedules, refreshWebhooks, refreshInbound, refreshDelays] },
  queue: { often: [], seldom: [] },
  schedules: { often: [refreshSchedules], seldom: [] },
};
const FAILURE_LABELS: Partial<Record<ErrorCode, string>> = {
  'broker-unavailable': 'Broker unavailable',
  'shutting-down': 'Replica draining',
};

async function refreshBroker(): Promise<void> {
  const { ok, body } = await call((hopgate) => hopgate.ready());
  if (!ok) say(byId('broker'), 'bad', FAILURE_LABELS[body.code] ?? 'Gateway unreachable');
  else if (body.blocked) say(byId('broker'), 'warn', `Broker alarm: ${body.blocked}`);
  else say(byId('broker'), 'good', 'Broker connected');
}

function suggest(kind: string, items: { name: string }[]): void {
  const list = byId<HTMLDataListElement>(`${kind}-names`);
  const names = items.map(({ name }) => name);
  if (names.join('\n') === [...list.options].map(({ value }) => value).join('\n')) return;
  list.replaceChildren(...names.map((value) => element('option', { value })));
}

async function refreshQueues(): Promise<void> {
  const { queues, note } = await readQueues();
  showQueues({ queues, note });
  await refreshQueueView();
  if (!queues) return;
  showDeadQueues(queues);
  suggest('queues', queues);
  suggest(
    'streams',
    queues.filter(({ type }) => type === 'stream'),
  );
  // Once the user has started the guide, keep it visible, because its later steps come after the first queue exists.
  if (!byId('welcome-note').textContent) byId('welcome').hidden = queues.length > 0;
}

async function refreshExchanges(): Promise<void> {
  suggest('exchanges', await readExchanges());
}

async function createHello(): Promise<void> {
  const { ok, body } = await call((hopgate) => hopgate.queue('hello').declare());
  say(
    byId('welcome-note'),
    ok ? 'good' : 'bad',
    ok ? 'The queue exists, and the forms below are filled in.' : describeProblem(body),
  );
  if (!ok) return;
  chooseQueue('hello', false);
  byId('publish').querySelector('button')?.focus();
}

byId('create-hello').addEventListener('click', () => void createHello());

showView();

for (let iteration = 0; ; await pause(REFRESH_MS)) {
  showCurl();
  if (isAskingForKey()) iteration = 0;
  else if (!document.hidden) {
    const { often, seldom } = REFRESHES[currentRoute().view];
    const slow = iteration++ % SLOW_REFRESH_EVERY === 0 ? [refreshExchanges, ...seldom] : [];
    await Promise.all([refreshBroker, refreshQueues, ...often, ...slow].map((refresh) => refresh()));
  }
}
