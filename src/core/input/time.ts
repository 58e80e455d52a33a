import { isISO8601, isRFC3339 } from 'class-validator';

export function checkTime(text: string): string | undefined {
  // The strict ISO check rejects dates such as 30 February, which Date.parse would move into March.
  const valid = isRFC3339(text) && isISO8601(text.toUpperCase(), { strict: true }) && Date.parse(text) >= 0;
  return valid && Date.parse(text) < 1e14
    ? undefined
    : 'must be an RFC 3339 time from 1970 on, such as 2026-01-31T12:00:00Z';
}
