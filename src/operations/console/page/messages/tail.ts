import { describeProblem, parseExactly, pathOf, type Schemas, send, type Failure } from '../api/api.js';
import { byId, type Form, onSubmit, pause, say } from '../ui/dom.js';
import { messageItem } from '../ui/message.js';

const MAX_SHOWN = 50;
const RECONNECT_MS = 1500;
const form = byId<Form<'kind' | 'target' | 'routingKey' | 'toggle'>>('tail');
const [state, list] = [byId('tail-state'), byId('tailed')];
let running: AbortController | undefined;
let pending: string[] = [];

type ServerEvent = Partial<Record<'event' | 'id' | 'data', string>>;

/** Reads the events with fetch, which unlike EventSource can send the key in a header. */
async function* eventsOf({ body }: Response): AsyncGenerator<ServerEvent> {
  const reader = body?.pipeThrough(new TextDecoderStream()).getReader();
  let rest = '';
  while (reader) {
    const { done, value } = await reader.read();
    if (done) return;
    const blocks = (rest + value).split('\n\n');
    rest = blocks.pop() ?? '';
    for (const block of blocks)
      yield Object.fromEntries(block.split('\n').map((line) => line.split(/: (.*)/s, 2))) as ServerEvent;
  }
}

/** Renders at most once per frame, and only the latest messages, so that the page keeps up with a busy exchange. */
function show(data: string): void {
  if (pending.push(data) > MAX_SHOWN) pending.shift();
  if (pending.length > 1) return;
  requestAnimationFrame(() => {
    list.prepend(...pending.reverse().map((json) => messageItem(parseExactly(json) as Schemas['Delivery'])));
    pending = [];
    while (list.children.length > MAX_SHOWN) list.lastChild?.remove();
  });
}

/** Shows events, and reconnects until the user stops the tail or the gateway refuses the request. */
async function follow(path: string, resumable: boolean, signal: AbortSignal): Promise<void> {
  let lastId: string | undefined;
  for (let missed = false; !signal.aborted; missed ||= !resumable) {
    try {
      const response = await send(path, { signal, headers: lastId ? { 'last-event-id': lastId } : {} });
      if (!response.ok) return say(state, 'bad', describeProblem((await response.json()) as Failure));
      for await (const { event, id, data } of eventsOf(response)) {
        lastId = id ?? lastId;
        missed ||= event === 'gap';
        if (event === 'closed') say(state, 'warn', describeProblem(JSON.parse(data ?? '{}') as Failure));
        else if (event)
          say(state, missed ? 'warn' : 'good', missed ? 'Live, but messages may have been missed.' : 'Live.');
        else if (data) show(data);
      }
    } catch {
      if (!signal.aborted) say(state, 'warn', 'The connection was lost. Trying again…');
    }
    await pause(RECONNECT_MS);
  }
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
  const { kind, target, routingKey } = form.elements;
  if (running) {
    running.abort();
    setRunning(undefined);
    return say(state, '', 'Stopped.');
  }
  const controller = new AbortController();
  const query = routingKey.value ? `?routingKey=${encodeURIComponent(routingKey.value)}` : '';
  setRunning(controller);
  list.replaceChildren();
  say(state, '', 'Connecting…');
  await follow(pathOf(kind.value, target.value, `/events${query}`), kind.value === 'streams', controller.signal);
  if (running === controller) setRunning(undefined);
});
