import type { Delivery } from '../../client.js';
import { type ApiResult, call, describeProblem, type Schemas } from '../api/api.js';
import { DEAD } from './dead-queues.js';
import { byId, element, say, type Tone } from '../ui/dom.js';
import { messageItem } from '../ui/message.js';
import { currentRoute, onShowView } from '../ui/views.js';

const MAX_SHOWN = 100;
const [state, list] = [byId('dead-state'), byId('dead')];
const all = byId<HTMLInputElement>('tick-all');
const boxes = (): HTMLInputElement[] => [...list.querySelectorAll<HTMLInputElement>('input:enabled')];
const tickedIds = (): string[] => boxes().flatMap(({ checked, value }) => (checked ? value : []));

function showTicks(): void {
  const { length } = tickedIds();
  for (const id of ['redrive-ticked', 'purge-ticked']) byId<HTMLButtonElement>(id).disabled = length === 0;
  all.checked = length > 0 && length === boxes().length;
  byId('dead-actions').hidden = list.childElementCount === 0;
}

/** Messages are selected by id, so all messages with the same id are ticked together. */
function tick({ value, checked }: HTMLInputElement): void {
  for (const box of boxes()) if (box.value === value) box.checked = checked;
  showTicks();
}

function tickable(delivery: Delivery): HTMLElement {
  const { messageId: value } = delivery;
  const box = element('input', { type: 'checkbox', value: value ?? '', disabled: value === undefined });
  box.addEventListener('change', () => tick(box));
  const item = messageItem(delivery);
  item.prepend(element('label', { className: 'tick' }, box, value ?? 'No id, so it cannot be selected'));
  return item;
}

async function load(queue: string, tone: Tone = '', notice = ''): Promise<void> {
  const { ok, body } = await call((hopgate) => hopgate.queue(queue + DEAD).peek({ max: MAX_SHOWN }));
  if (currentRoute().name !== queue) return;
  const messages = ok ? body.messages : [];
  list.replaceChildren(...messages.map(tickable));
  showTicks();
  if (!ok && body.code !== 'queue-not-found') return say(state, 'bad', `${notice} ${describeProblem(body)}`.trim());
  const rest = messages.length === MAX_SHOWN ? `These are the first ${MAX_SHOWN}.` : '';
  say(state, tone, `${notice} ${messages.length === 0 ? 'No dead letters.' : rest}`.trim());
}

function onPress<Body>(
  id: string,
  act: (queue: string) => Promise<ApiResult<Body>> | false,
  describeResult: (body: Body) => string,
): void {
  const pressed = async (queue: string): Promise<void> => {
    const result = await act(queue);
    if (result)
      await (result.ok
        ? load(queue, 'good', describeResult(result.body))
        : load(queue, 'bad', describeProblem(result.body)));
  };
  byId(id).addEventListener('click', () => void pressed(currentRoute().name ?? ''));
}

const redrive = (queue: string, choice: object): Promise<ApiResult<Schemas['Redriven']>> =>
  call((hopgate) => hopgate.queue(queue).redrive(choice));
const moved = (body: Schemas['Redriven']): string => `Moved ${body.moved} back.`;

onPress('redrive-all', (queue) => redrive(queue, { max: 100_000 }), moved);
onPress('redrive-ticked', (queue) => redrive(queue, { messageIds: tickedIds() }), moved);
onPress(
  'purge-ticked',
  (queue) =>
    confirm(`Delete ${tickedIds().length} permanently?`) &&
    call((hopgate) => hopgate.queue(queue + DEAD).purge({ messageIds: tickedIds() })),
  ({ purged }) => `Deleted ${purged}.`,
);
byId('reload-dead').addEventListener('click', () => void load(currentRoute().name ?? ''));
all.addEventListener('change', () => {
  for (const box of boxes()) box.checked = all.checked;
  showTicks();
});

onShowView(({ view, name = '' }) => {
  list.replaceChildren();
  showTicks();
  say(state, '', '');
  if (view === 'queue') void load(name);
});
