import { call, describeProblem, type Schemas } from '../api/api.js';
import { chart, SAMPLES } from '../ui/chart.js';
import { byId, element, say } from '../ui/dom.js';
import { messageItem } from '../ui/message.js';
import { type QueueFigures, waitingIn } from '../api/queue-source.js';
import { chooseQueue, historyOf } from './queues.js';
import { currentRoute, onShowView } from '../ui/views.js';

const CHARTS = {
  ready: chart('depth', 'ready'),
  held: chart('depth', 'held for order'),
  unacked: chart('depth', 'unacked'),
  ackRate: chart('acks', 'acks/s'),
  consumers: chart('acks', 'consuming'),
};
const [summary, bindings, peeked] = [byId('queue-facts'), byId('bindings'), byId('peeked')];
let samples: Partial<QueueFigures>[] = [];

byId('queue-charts').append(...Object.values(CHARTS).map(({ node }) => node));

function draw(): void {
  for (const field of Object.keys(CHARTS) as (keyof typeof CHARTS)[]) {
    CHARTS[field].node.hidden = samples.at(-1)?.[field] === undefined;
    CHARTS[field].draw(samples.map((sample) => (field === 'ready' ? waitingIn(sample) : (sample[field] ?? 0))));
  }
}

/** If the queue is not in the list, requests it by name. */
export async function refreshQueueView(): Promise<void> {
  const { view, name = '' } = currentRoute();
  if (view !== 'queue') return;
  const listed = historyOf(name).at(-1);
  const { ok, body } = listed
    ? { ok: true as const, body: listed }
    : await call((hopgate) => hopgate.queue(name).get());
  if (currentRoute().name !== name) return;
  samples = ok ? [...samples, body].slice(-SAMPLES) : [];
  say(summary, ok ? '' : 'bad', ok ? (listed?.type ?? '') : describeProblem(body));
  if (listed?.type === 'stream' && document.body.dataset.view === 'queue') {
    document.body.dataset.view = 'stream';
    chooseQueue(name, true);
  }
  draw();
}

function bindingItem({ source, routingKey, arguments: table }: Schemas['ListedBinding']): HTMLElement {
  const details = [routingKey || '(no key)', Object.keys(table).length > 0 && JSON.stringify(table)];
  return element(
    'li',
    {},
    element('b', {}, source),
    element('span', { className: 'note' }, details.filter(Boolean).join(' · ')),
  );
}

async function showBindings(queue: string): Promise<void> {
  const { ok, body } = await call((hopgate) => hopgate.queue(queue).bindings());
  if (currentRoute().name !== queue) return;
  bindings.dataset.empty = ok
    ? 'None. The queue receives only messages that are published to it by name.'
    : describeProblem(body);
  bindings.replaceChildren(...(ok ? body.items : []).map(bindingItem));
}

/** Runs only at the user's request, because a peek makes the broker mark the messages as redelivered. */
async function peek(queue: string): Promise<void> {
  const { ok, body } = await call((hopgate) => hopgate.queue(queue).peek());
  if (currentRoute().name !== queue) return;
  peeked.replaceChildren(...(ok ? body.messages : []).map((message) => messageItem(message)));
  if (!ok) return say(byId('peek-state'), 'bad', describeProblem(body));
  const { length } = body.messages;
  say(byId('peek-state'), '', length > 0 ? `The first ${length}. They stay in the queue.` : 'No message is ready.');
}

byId('peek').addEventListener('click', () => void peek(currentRoute().name ?? ''));

onShowView(({ view, name = '' }) => {
  if (view !== 'queue') return;
  byId('queue-name').textContent = name;
  samples = historyOf(name);
  for (const node of [summary, bindings, peeked, byId('peek-state')]) node.replaceChildren();
  chooseQueue(name, false);
  draw();
  void showBindings(name);
  void refreshQueueView();
});
