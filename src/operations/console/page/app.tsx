import type { VNode } from 'preact';
import { useEffect, useRef } from 'preact/hooks';
import { BrokerContext, useBrokerState } from './api/broker-state.js';
import { health, useHealthChecks } from './api/health.js';
import { Schedules } from './jobs/schedules.js';
import { KeyButton, KeyDialog } from './key-dialog.js';
import { Overview } from './overview/overview.js';
import { QueuePage } from './queue/queue-page.js';
import { Routing } from './routing/routing.js';
import { ConfirmDialog } from './ui/confirm.js';
import { NameLists } from './ui/name-lists.js';
import { type Route, route } from './ui/route.js';

const VIEWS = [
  ['overview', 'Overview', '#/'],
  ['routing', 'Routing', '#/routing'],
  ['schedules', 'Schedules', '#/schedules'],
] as const;

/** Leaving a view, or one queue for another, discards it. Nothing that it shows or runs can reach the next one. */
function viewOf({ view, name }: Route): VNode {
  if (view === 'queue') return <QueuePage key={name} queue={name} />;
  if (view === 'schedules') return <Schedules name={name} />;
  return view === 'routing' ? <Routing /> : <Overview />;
}

export function App(): VNode {
  const { view, name } = route.value;
  const { tone, label } = health.value;
  const main = useRef<HTMLElement>(null);
  useHealthChecks();
  useEffect(() => {
    document.title = `${name ?? VIEWS.find(([each]) => each === view)?.[1]} · Hopgate`;
  }, [view, name]);
  useEffect(
    () =>
      addEventListener('hashchange', () => {
        main.current?.focus({ preventScroll: true });
        scrollTo(0, 0);
      }),
    [],
  );
  return (
    <BrokerContext.Provider value={useBrokerState()}>
      <header>
        <h1>
          <img src="console/icon.svg" alt="" width="28" height="28" /> Hopgate
        </h1>
        <p class={`pill ${tone}`} role="status">
          {label}
        </p>
        <nav aria-label="Views">
          {VIEWS.map(([each, title, href]) => (
            <a href={href} aria-current={each === view ? 'page' : undefined}>
              {title}
            </a>
          ))}
          <a href="docs">API docs</a>
          <KeyButton />
        </nav>
      </header>
      <main ref={main} tabIndex={-1}>
        {viewOf(route.value)}
      </main>
      <NameLists />
      <KeyDialog />
      <ConfirmDialog />
    </BrokerContext.Provider>
  );
}
