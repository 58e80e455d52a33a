import { isTlsFailure } from '../../core/input/certificates.js';
import { messageOf } from '../../core/problem/problem.js';

const DEMOTED = /\b(READONLY|MASTERDOWN)\b/;

/** Redis's error text can include a command and its password, so the gateway reports only these fixed descriptions. */
const CAUSES: [pattern: RegExp, cause: string][] = [
  [DEMOTED, 'is a read-only replica (READONLY), as after a failover'],
  [/\b(WRONGPASS|NOAUTH)\b|invalid password/, 'refused the user name or password'],
  [/\bNOPERM\b|can't (run|access)|ACL failure/, 'does not let its user run scripts on hopgate:* keys (NOPERM)'],
  [/\bOOM\b/, 'is out of memory (OOM)'],
  [/\bMISCONF\b/, 'refuses writes because it cannot save to its disk (MISCONF)'],
  [/\bNOREPLICAS\b/, 'refuses writes because too few of its replicas are up (NOREPLICAS)'],
  [/\bLOADING\b/, 'is still loading its data'],
  [/\bBUSY\b/, 'is busy with a script (BUSY)'],
  [/\bCLUSTERDOWN\b|slots cache|startup nodes|Cluster redirections/, 'is a cluster with nodes that cannot be reached'],
  [/max number of clients/, 'has too many clients'],
  [/DB index|SELECT is not allowed/, 'has no database with the number in the URL'],
  [/unknown command .eval/i, 'cannot run scripts: it may be a Sentinel, and not the primary'],
  [/timed out|timeout/i, 'did not respond in time'],
];

/** Whether another connection to the same address may reach the new primary. */
export function wasDemoted(error: Error): boolean {
  return DEMOTED.test(error.message);
}

export function isClusterRedirect(error: unknown): boolean {
  return /^(MOVED|ASK) /.test(messageOf(error));
}

/**
 * Describes an error as a phrase that follows the word "Redis". Returns undefined if the error has no known cause, such
 * as a plain "not connected".
 */
export function explainRedisError(error: unknown): string | undefined {
  const text = messageOf(error);
  const known = CAUSES.find(([pattern]) => pattern.test(text));
  if (known) return known[1];
  const { name, code } = error as NodeJS.ErrnoException;
  if (name === 'ReplyError') return `refused a command (${/^[A-Z]*/.exec(text)?.[0]})`;
  if (code === undefined) return undefined;
  return isTlsFailure(code) ? `failed its TLS handshake (${code})` : `cannot be reached (${code})`;
}
