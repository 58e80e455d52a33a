import type { VNode } from 'preact';
import type { Schemas } from '../api/connection.js';
import { useReading } from '../api/reading.js';
import { facts, type Tone } from '../ui/format.js';
import { Line, Lines, Panel, Shown } from '../ui/panel.js';

type Result = Schemas['InboundResult'];

const RESULTS_SHOWN = 10;
const TONES: Partial<Record<Result['outcome'], Tone>> = {
  unrouted: 'warn',
  unauthenticated: 'bad',
  unread: 'bad',
  invalid: 'bad',
  failed: 'bad',
};

const pillOf = ({ outcome }: Result): [Tone, string] => [TONES[outcome] ?? 'good', outcome];

function webhookLine({ name, state, queue, target, detail, lastResult }: Schemas['WebhookState']): VNode {
  const note = facts(`${queue} → ${target}`, detail, lastResult && `last ${lastResult.outcome}, ${lastResult.detail}`);
  return <Line key={name} title={name} pill={[state === 'running' ? 'good' : 'warn', state]} note={note} />;
}

/** Is hidden unless a webhook is configured. */
export function Webhooks(): VNode | null {
  const webhooks = useReading(5000, (hopgate, signal) => hopgate.webhooks({ signal }));
  if (!webhooks.data?.items.length) return null;
  return (
    <Panel title="Webhooks">
      <Shown reading={webhooks}>{({ items }) => <Lines label="Webhooks">{items.map(webhookLine)}</Lines>}</Shown>
    </Panel>
  );
}

function inboundLines({ items }: Schemas['InboundStates']): VNode {
  const results = items
    .flatMap(({ name, lastResults }) => lastResults.map((result) => ({ name, ...result })))
    .sort((a, b) => b.at.localeCompare(a.at));
  return (
    <>
      <Lines label="Incoming webhooks">
        {items.map(({ name, provider, queue, exchange, lastResults: [last] }) => (
          <Line
            key={name}
            title={name}
            pill={last ? pillOf(last) : ['', 'no call yet']}
            note={facts(provider, `to ${queue ?? exchange}`)}
          />
        ))}
      </Lines>
      <Lines label="The last calls to this replica">
        {results.slice(0, RESULTS_SHOWN).map((result) => (
          <Line
            title={new Date(result.at).toLocaleTimeString()}
            pill={pillOf(result)}
            note={facts(result.routingKey ?? result.name, result.messageId, result.detail)}
          />
        ))}
      </Lines>
    </>
  );
}

/** Is hidden unless an incoming webhook is configured. */
export function IncomingWebhooks(): VNode | null {
  const inbound = useReading(5000, (hopgate, signal) => hopgate.inbound({ signal }));
  if (!inbound.data?.items.length) return null;
  return (
    <Panel title="Incoming webhooks">
      <Shown reading={inbound}>{inboundLines}</Shown>
    </Panel>
  );
}
