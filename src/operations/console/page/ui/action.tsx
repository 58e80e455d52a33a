import type { ComponentChildren, TargetedMouseEvent, VNode } from 'preact';
import { useRef, useState } from 'preact/hooks';
import { describeProblem, HopgateError } from '../api/connection.js';
import type { Tone } from './format.js';

// A nearby gateway answers before the second of two quick presses, so a control stays disabled for at least this long.
const MIN_BUSY_MS = 400;
const RETRY_ADVICE = { no: 'It was not published, so it is safe to send again.', maybe: 'It may have been published.' };

export type Outcome = [tone: Tone, text: string];

/** Returns undefined if there is nothing to report, as when the user has declined. A thrown error is the outcome. */
export type Work = () => Promise<Outcome | undefined>;

/** Runs one piece of work at a time, for a group of buttons. */
export interface Action {
  isBusy: boolean;
  outcome?: Outcome;
  run(work: Work): Promise<void>;
  clear(): void;
}

function failureOf(error: unknown): Outcome {
  const { published, status } = error instanceof HopgateError ? error : { published: undefined, status: undefined };
  const advice = published ? RETRY_ADVICE[published] : status === 0 && 'The action may still have taken effect.';
  return ['bad', `${describeProblem(error)} ${advice || ''}`.trim()];
}

export function useAction(initial?: Outcome): Action {
  const [outcome, setOutcome] = useState(initial);
  const [isBusy, setBusy] = useState(false);
  // The state changes only at the next render, which can come after another click.
  const isRunning = useRef(false);
  const run = async (work: Work): Promise<void> => {
    if (isRunning.current) return;
    const shortest = new Promise((resolve) => setTimeout(resolve, MIN_BUSY_MS));
    isRunning.current = true;
    setBusy(true);
    setOutcome(undefined);
    setOutcome(await work().catch(failureOf));
    await shortest;
    isRunning.current = false;
    setBusy(false);
  };
  return { isBusy, outcome, run, clear: () => setOutcome(undefined) };
}

interface ButtonProps {
  action: Action;
  onPress: Work;
  /** Makes it the button that submits its form. It then acts only if the form is valid. */
  submits?: boolean;
  primary?: boolean;
  disabled?: boolean;
  children: ComponentChildren;
}

/** It uses `aria-disabled`, because a button with `disabled` loses the keyboard focus. */
export function Button({ action, onPress, submits, primary, disabled, children }: ButtonProps): VNode {
  const [isWorking, setWorking] = useState(false);
  const isDisabled = disabled === true || action.isBusy;
  const press = (event: TargetedMouseEvent<HTMLButtonElement>): void => {
    event.preventDefault();
    if (isDisabled || (submits && !event.currentTarget.form?.reportValidity())) return;
    void action.run(() => {
      setWorking(true);
      return onPress().finally(() => setWorking(false));
    });
  };
  return (
    <button
      type={submits ? 'submit' : 'button'}
      class={primary ? 'primary' : undefined}
      aria-disabled={isDisabled}
      aria-busy={isWorking}
      onClick={press}
    >
      {children}
    </button>
  );
}

export function Verdict({ outcome }: { outcome?: Outcome }): VNode {
  return (
    <p class={`verdict ${outcome?.[0] ?? ''}`} role="status">
      {outcome?.[1]}
    </p>
  );
}

/**
 * Makes a double click or a held Enter key count once, whichever button the repeat lands on. That can be the button of
 * a dialog that the first press has opened.
 */
export function ignoreRepeats(): void {
  const ignore = (event: Event): void => {
    event.preventDefault();
    event.stopPropagation();
  };
  const isIn = ({ target }: Event, selector: string): boolean =>
    target instanceof Element && target.closest(selector) !== null;
  addEventListener('click', (event) => event.detail > 1 && isIn(event, 'button') && ignore(event), true);
  addEventListener(
    'keydown',
    (event) => event.repeat && event.key === 'Enter' && !isIn(event, 'textarea') && ignore(event),
    true,
  );
}
