import type { Delivery } from '../../client.js';
import { call, describeProblem } from '../api/api.js';
import { byId, element, type Form, onSubmit, say, timeOf } from '../ui/dom.js';
import { messageItem } from '../ui/message.js';

const form = byId<Form<'target' | 'max' | 'pull'>>('pull');
const [state, list] = [byId('pull-state'), byId('pulled')];
const LABELS = { ack: 'Ack', retry: 'Retry', reject: 'Reject' };
type Action = keyof typeof LABELS;
const DONE: Record<string, string> = {
  ack: 'Acked.',
  reject: 'Rejected.',
  retried: 'The message will be delivered again after a delay.',
  dead: 'That was the last attempt. The message is in the dead queue.',
};

async function settle(queue: string, action: Action, delivery: Delivery, item: HTMLElement): Promise<void> {
  const options = action === 'retry' ? { reason: 'Retried from the console' } : {};
  const { ok, body } = await call((hopgate) => hopgate.queue(queue)[action](delivery, options));
  if (ok) say(state, 'good', DONE[body[0]?.outcome ?? action] ?? '');
  else say(state, 'bad', describeProblem(body));
  if (!ok && body.code !== 'lease-lost') return;
  (item.nextElementSibling?.querySelector('button') ?? form.elements.pull).focus();
  item.remove();
}

function leasedItem(queue: string, delivery: Delivery): HTMLElement {
  const buttons = Object.entries(LABELS).map(([action, label]) =>
    element('button', { onclick: () => settle(queue, action as Action, delivery, item) }, label),
  );
  const item = messageItem(delivery, element('div', { className: 'row' }, ...buttons));
  setTimeout(() => item.remove(), 600_000);
  return item;
}

onSubmit(form, async () => {
  const [queue, max] = [form.elements.target.value, Number(form.elements.max.value)];
  say(state, '', 'Waiting for a message…');
  const { ok, body } = await call((hopgate) => hopgate.queue(queue).pull({ max, waitMs: 2000 }));
  if (!ok) return say(state, 'bad', describeProblem(body));
  const until = body.messages[0]?.leaseExpiresAt;
  if (!until) return say(state, '', 'No message is ready.');
  list.prepend(...body.messages.map((delivery) => leasedItem(queue, delivery)));
  say(state, '', `Leased ${body.messages.length}. Messages not settled by ${timeOf(until)} are requeued.`);
});
