import type { Delivery, Hopgate, HopgateError } from '../../client.js';
import { call, describeProblem } from '../api/api.js';
import { byId, type Form, onSubmit, say } from '../ui/dom.js';
import { messageItem } from '../ui/message.js';

const MAX_SHOWN = 50;
const form = byId<Form<'kind' | 'target' | 'routingKey' | 'toggle'>>('tail');
const [state, list] = [byId('tail-state'), byId('tailed')];
let running: AbortController | undefined;
let pending: Delivery[] = [];

/** Renders at most once per frame, and only the latest messages, so that the page keeps up with a busy exchange. */
function show(delivery: Delivery): void {
  if (pending.push(delivery) > MAX_SHOWN) pending.shift();
  if (pending.length > 1) return;
  requestAnimationFrame(() => {
    list.prepend(...pending.reverse().map((each) => messageItem(each)));
    pending = [];
    while (list.children.length > MAX_SHOWN) list.lastChild?.remove();
  });
}

/** Shows deliveries until the user stops the tail or the gateway refuses the request. */
async function follow(hopgate: Hopgate, signal: AbortSignal): Promise<void> {
  const { kind, target, routingKey } = form.elements;
  let missed = false;
  const onReady = (): void =>
    say(state, missed ? 'warn' : 'good', missed ? 'Live, but messages may have been missed.' : 'Live.');
  const onGap = (): void => {
    missed = true;
    onReady();
  };
  const onError = (error: HopgateError): void => say(state, 'warn', `${describeProblem(error)} Trying again…`);
  const source = hopgate[kind.value === 'streams' ? 'stream' : 'exchange'](target.value);
  const options = { routingKey: routingKey.value || undefined, signal, onReady, onGap, onError };
  for await (const delivery of source.subscribe(options)) show(delivery);
}

function setRunning(controller: AbortController | undefined): void {
  running = controller;
  form.elements.toggle.textContent = controller ? 'Stop' : 'Start';
}

form.addEventListener('input', () => {
  const { kind, target } = form.elements;
  target.setAttribute('list', `${kind.value}-names`);
  byId('tail-warning').hidden = kind.value !== 'exchanges';
});

onSubmit(form, async () => {
  if (running) {
    running.abort();
    setRunning(undefined);
    return say(state, '', 'Stopped.');
  }
  const controller = new AbortController();
  setRunning(controller);
  list.replaceChildren();
  say(state, '', 'Connecting…');
  const { ok, body } = await call((hopgate) => follow(hopgate, controller.signal));
  if (!ok) say(state, 'bad', describeProblem(body));
  if (running === controller) setRunning(undefined);
});
