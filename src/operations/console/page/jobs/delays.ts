import { call, describeProblem } from '../api/api.js';
import { byId, element, say } from '../ui/dom.js';
import { messageItem } from '../ui/message.js';

const [state, list] = [byId('delays-state'), byId('undeliverable')];

export async function refreshDelays(): Promise<void> {
  const { ok, body } = await call((hopgate) => hopgate.delays());
  const stuck = ok && body.undeliverable > 0;
  const counts = ok ? `${body.waiting} waiting, ${body.undeliverable} undeliverable` : describeProblem(body);
  say(byId('delays'), stuck ? 'bad' : '', counts);
  byId('delay-actions').hidden = !stuck;
}

async function show(): Promise<void> {
  const { ok, body } = await call((hopgate) => hopgate.peekUndeliverable());
  say(state, 'bad', ok ? '' : describeProblem(body));
  const reasonLine = (reason: string): HTMLElement => element('p', { className: 'bad' }, reason);
  list.replaceChildren(...(ok ? body.messages : []).map((message) => messageItem(message, reasonLine(message.reason))));
}

async function redrive(): Promise<void> {
  const { ok, body } = await call((hopgate) => hopgate.redriveUndeliverable());
  if (!ok) return say(state, 'bad', describeProblem(body));
  list.replaceChildren();
  say(state, body.refused > 0 ? 'warn' : 'good', `Redrove ${body.moved}. ${body.refused} are still undeliverable.`);
  await refreshDelays();
}

byId('show-undeliverable').addEventListener('click', () => void show());
byId('redrive-undeliverable').addEventListener('click', () => void redrive());
