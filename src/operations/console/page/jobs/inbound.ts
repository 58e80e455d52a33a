import { call, type Schemas } from '../api/api.js';
import { byId, element, type Tone } from '../ui/dom.js';
import { panel } from '../ui/panel.js';

type Result = Schemas['InboundResult'];

const TONES: Partial<Record<Result['outcome'], Tone>> = {
  unrouted: 'warn',
  unauthenticated: 'bad',
  unread: 'bad',
  invalid: 'bad',
  failed: 'bad',
};
const RESULTS_SHOWN = 10;

const toneOf = ({ outcome }: Result): Tone => TONES[outcome] ?? 'good';

const show = panel<Schemas['InboundState']>(
  'inbound',
  'None. Add them under inbound in CONFIG_FILE.',
  ({ provider, queue, exchange, lastResults: [last] }) => [
    last ? toneOf(last) : 'good',
    last?.outcome ?? 'no call yet',
    [provider, `to ${queue ?? exchange}`],
  ],
);

function resultItem(name: string, result: Result): HTMLElement {
  const { at, outcome, routingKey = name, messageId, detail } = result;
  const details = [new Date(at).toLocaleTimeString(), routingKey, messageId, detail].filter(Boolean).join(' · ');
  return element(
    'li',
    {},
    element('span', { className: `pill ${toneOf(result)}` }, outcome),
    element('span', { className: 'note' }, details),
  );
}

export async function refreshInbound(): Promise<void> {
  const response = await call((hopgate) => hopgate.inbound());
  show(response);
  const results = (response.ok ? response.body.items : [])
    .flatMap(({ name, lastResults }) => lastResults.map((result) => ({ name, result })))
    .sort((a, b) => b.result.at.localeCompare(a.result.at));
  byId('inbound-results').replaceChildren(
    ...results.slice(0, RESULTS_SHOWN).map(({ name, result }) => resultItem(name, result)),
  );
}
