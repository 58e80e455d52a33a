import type { ComponentChildren, VNode } from 'preact';
import { useId } from 'preact/hooks';
import type { Reading } from '../api/reading.js';
import { timeOf, type Tone } from './format.js';

interface PanelProps {
  title: string;
  wide?: boolean;
  /** Controls that sit next to the title. */
  tools?: ComponentChildren;
  children: ComponentChildren;
}

export function Panel({ title, wide, tools, children }: PanelProps): VNode {
  const titleId = useId();
  return (
    <section class={wide ? 'wide' : undefined} aria-labelledby={titleId}>
      <div class="heading">
        <h2 id={titleId}>{title}</h2>
        {tools}
      </div>
      {children}
    </section>
  );
}

interface ShownProps<Data> {
  reading: Reading<Data>;
  children: (data: Data) => ComponentChildren;
}

/** Shows a reading. It never presents an unknown value as empty, or an old value as current. */
export function Shown<Data>({ reading: { data, at = 0, problem }, children }: ShownProps<Data>): VNode {
  if (data === undefined) return <p class={problem ? 'note bad' : 'note'}>{problem ?? 'Loading…'}</p>;
  return (
    <>
      <div class={problem ? 'stack stale' : 'stack'}>{children(data)}</div>
      {problem && (
        <p class="note bad">
          Not updated since {timeOf(at)}. {problem}
        </p>
      )}
    </>
  );
}

interface LineProps {
  title: ComponentChildren;
  pill?: [tone: Tone, text: string];
  note?: string;
  children?: ComponentChildren;
}

export function Line({ title, pill, note, children }: LineProps): VNode {
  return (
    <li>
      <b>{title}</b>
      {pill && <span class={`pill ${pill[0]}`}>{pill[1]}</span>}
      <span class="note">{note}</span>
      {children}
    </li>
  );
}

export function Lines({ label, empty, children }: { label: string; empty?: string; children: VNode[] }): VNode | null {
  if (children.length === 0) return empty ? <p class="note">{empty}</p> : null;
  return (
    <ul class="lines" aria-label={label}>
      {children}
    </ul>
  );
}
