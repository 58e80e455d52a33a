export type Tone = 'good' | 'warn' | 'bad' | '';

const COMPACT = new Intl.NumberFormat(undefined, { notation: 'compact', maximumFractionDigits: 1 });

export const compact = (value: number): string => COMPACT.format(value);

export const timeOf = (time: string | number): string =>
  new Date(time).toLocaleString([], { dateStyle: 'medium', timeStyle: 'medium' });

export const countOf = (count: number, noun: string): string =>
  `${count.toLocaleString()} ${noun}${count === 1 ? '' : 's'}`;

/** Joins the facts that are present. */
export const facts = (...parts: (string | number | false | undefined)[]): string => parts.filter(Boolean).join(' · ');
