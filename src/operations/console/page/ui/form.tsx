import type { InputHTMLAttributes, VNode } from 'preact';
import { useState } from 'preact/hooks';

export interface Binding {
  value: string;
  onValue: (value: string) => void;
}

export interface Form<Values> {
  values: Values;
  /** The fields that the user has changed. */
  edits: Partial<Values>;
  bind: (name: keyof Values) => Binding;
  reset: () => void;
}

/** Keeps only the user's edits. The other fields follow `defaults`, so new defaults never discard an edit. */
export function useForm<Values extends { [Name in keyof Values]: string }>(
  defaults: Values,
  onEdit?: (edits: Partial<Values>) => void,
  initialEdits: Partial<Values> = {},
): Form<Values> {
  const [edits, setEdits] = useState(initialEdits);
  const change = (changed: Partial<Values>): void => {
    setEdits(changed);
    onEdit?.(changed);
  };
  const values = { ...defaults, ...edits };
  return {
    values,
    edits,
    bind: (name) => ({ value: values[name], onValue: (value) => change({ ...edits, [name]: value }) }),
    reset: () => change({}),
  };
}

interface FieldProps extends Binding {
  label: string;
  size?: 'narrow' | 'roomy';
  disabled?: boolean;
}

interface InputProps
  extends FieldProps, Pick<InputHTMLAttributes, 'required' | 'placeholder' | 'min' | 'max' | 'step'> {
  type?: 'number' | 'datetime-local';
  list?: string;
}

export function Field({ label, size, onValue, ...input }: InputProps): VNode {
  return (
    <label class={size}>
      {label}
      <input {...input} spellcheck={false} autocomplete="off" onInput={(event) => onValue(event.currentTarget.value)} />
    </label>
  );
}

/** @param options the label of each value */
export function Select({
  label,
  size = 'narrow',
  value,
  onValue,
  disabled,
  options,
}: FieldProps & { options: Record<string, string> }): VNode {
  return (
    <label class={size}>
      {label}
      <select
        aria-label={label}
        value={value}
        disabled={disabled}
        onInput={(event) => onValue(event.currentTarget.value)}
      >
        {Object.entries(options).map(([each, text]) => (
          <option value={each}>{text}</option>
        ))}
      </select>
    </label>
  );
}

export const TARGET_KINDS = { queue: 'Queue', exchange: 'Exchange' };
export type TargetKind = keyof typeof TARGET_KINDS;
