import { chart, SAMPLES } from '../ui/chart.js';
import { byId, element, type Form, keyedList, say } from '../ui/dom.js';
import { type QueueFigures, type QueueReading, waitingIn } from '../api/queue-source.js';
import { addressOf } from '../ui/views.js';

const MAX_SHOWN = 24;
const filter = byId<HTMLInputElement>('queue-filter');
let latest: Required<QueueReading> = { queues: [], note: '' };
let histories = new Map<string, QueueFigures[]>();

export const historyOf = (name: string): QueueFigures[] => histories.get(name) ?? [];

function setFormTarget(id: string, name: string, kind?: string): void {
  const form = byId<Form<'target' | 'kind'>>(id);
  form.elements.target.value = name;
  if (kind) form.elements.kind.value = kind;
  form.dispatchEvent(new Event('input'));
}

/** Makes a queue the target of the forms. */
export function chooseQueue(name: string, isStream: boolean): void {
  setFormTarget('publish', name, 'queues');
  if (isStream) setFormTarget('tail', name, 'streams');
  else setFormTarget('pull', name);
}

const showCards = keyedList<QueueFigures>(byId('queues'), (name) => {
  const [details, depth, acks] = [
    element('p', { className: 'note' }),
    chart('depth', 'ready'),
    chart('acks', 'acks/s'),
  ];
  const title = element('a', { href: addressOf('queues', name) }, name);
  return {
    node: element('li', {}, title, details, depth.node, acks.node),
    update({ type, consumers, unacked, held }): void {
      const history = historyOf(name);
      const facts = [type, `${consumers} consuming`, `${unacked} unacked`, held && `${held} held for order`];
      details.textContent = facts.filter(Boolean).join(' · ');
      depth.draw(history.map(waitingIn));
      acks.draw(history.map(({ ackRate }) => ackRate));
    },
  };
});

function render(): void {
  const matching = latest.queues.filter(({ name }) => name.toLowerCase().includes(filter.value.toLowerCase()));
  showCards(matching.slice(0, MAX_SHOWN));
  const more = matching.length > MAX_SHOWN ? `${matching.length - MAX_SHOWN} more: use the filter.` : '';
  say(byId('queues-note'), '', [matching.length === 0 && 'No queues.', more, latest.note].filter(Boolean).join(' '));
}

export function showQueues({ queues, note }: QueueReading): void {
  if (queues)
    histories = new Map(
      queues.map((queue) => [queue.name, [...(histories.get(queue.name) ?? []), queue].slice(-SAMPLES)]),
    );
  latest = { queues: queues ?? latest.queues, note };
  render();
}

filter.addEventListener('input', render);
