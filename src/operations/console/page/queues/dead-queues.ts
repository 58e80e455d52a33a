import { byId, element, keyedList, say } from '../ui/dom.js';
import type { QueueFigures } from '../api/queue-source.js';
import { addressOf } from '../ui/views.js';

export const DEAD = '.dead';

const showRows = keyedList<QueueFigures>(byId('dead-queues'), (name) => {
  const count = element('span', { className: 'note' });
  return {
    node: element('li', {}, element('a', { href: addressOf('queues', name.slice(0, -DEAD.length)) }, name), count),
    update: ({ ready, unacked }) => say(count, ready + unacked > 0 ? 'bad' : '', `${ready + unacked} dead`),
  };
});

export const showDeadQueues = (queues: QueueFigures[]): void =>
  showRows(queues.filter(({ name }) => name.endsWith(DEAD)));
