import { signal } from '@preact/signals';
import type { VNode } from 'preact';
import { Modal } from './modal.js';

interface Question {
  title: string;
  consequence: string;
  /** The label of the button that goes ahead. */
  verb: string;
}

const open = signal<Question & { answer: (isConfirmed: boolean) => void }>();

/** The browser's own `confirm` is not used, because it stops the page's timers and makes OK the default. */
export function confirm(question: Question): Promise<boolean> {
  open.value?.answer(false);
  return new Promise((resolve) => {
    const answer = (isConfirmed: boolean): void => {
      open.value = undefined;
      resolve(isConfirmed);
    };
    open.value = { ...question, answer };
  });
}

// A question belongs to the view that asked it.
addEventListener('hashchange', () => open.value?.answer(false));

export function ConfirmDialog(): VNode | null {
  if (!open.value) return null;
  const { title, consequence, verb, answer } = open.value;
  return (
    <Modal title={title} onClose={() => answer(false)}>
      <p>{consequence}</p>
      <div class="row">
        <button onClick={() => answer(false)}>Go back</button>
        <button class="danger" onClick={() => answer(true)}>
          {verb}
        </button>
      </div>
    </Modal>
  );
}
