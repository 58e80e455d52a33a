import type Cronstrue from 'cronstrue';
import { lazyModule } from '../../core/input/lazy-module.js';
import { allFields, ambiguities } from './cron-dialects.js';

const cronstrue = lazyModule<typeof Cronstrue>('cronstrue');

const SECOND_TO_WEEKDAY = [
  [0, 59],
  [0, 59],
  [0, 23],
  [1, 31],
  [1, 12],
  [0, 6],
] as const;
const FIRST_DAY_FIELD = 3;

/** Lists a step's values, unless it is a regular interval. "Every 45 minutes" would be wrong for minutes 0 and 45. */
function withoutUnevenSteps(field: string, index: number): string {
  const limits = SECOND_TO_WEEKDAY[index];
  if (!limits) return field;
  const [min, max] = limits;
  return field.replace(/(?<=^|,)(?:\*|(\d+)(?:-(\d+))?)?\/(\d+)/g, (whole, from?: string, to?: string, by = '1') => {
    const [first, last, step] = [Number(from ?? min), Number(to ?? max), Number(by)];
    const isEven = index < FIRST_DAY_FIELD && (to !== undefined || ((max + 1) % step === 0 && first < step));
    if (isEven) return whole.startsWith('/') ? `*${whole}` : whole;
    return Array.from({ length: Math.floor((last - first) / step) + 1 }, (_, count) => first + count * step).join();
  });
}

/** cronstrue guesses the dialect from an expression's shape, so it gets all seven fields in a plain form. */
function descriptionOf(cron: string): string {
  const fields = allFields(cron.replaceAll('?', '*').replace('+', '').replace(/#L/gi, 'L')).map(withoutUnevenSteps);
  const options = { use24HourTimeFormat: true, logicalAndDayFields: cron.includes('+') };
  try {
    return cronstrue().toString(cron.trim().startsWith('@') ? cron.trim().toLowerCase() : fields.join(' '), options);
  } catch {
    return `At the times that match "${cron}"`;
  }
}

/** Returns what a valid expression means here, in English, and a warning if it means something else elsewhere. */
export function describeCron(cron: string): { description: string; warning?: string } {
  return { description: descriptionOf(cron), warning: ambiguities(cron).join(' ') || undefined };
}
