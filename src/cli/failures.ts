import { CommanderError } from 'commander';
import { type ErrorCode, HopgateError } from '../client/index.js';
import { StartError } from '../core/problem/start-error.js';
import { escapeText } from './terminal/escape.js';
import { OutputClosed } from './terminal/output.js';

/** A command that was called wrongly. */
export class UsageError extends Error {}

/** A command that failed. Its message says what to do next. */
export class Failure extends Error {}

const CHECK_URL = 'Start a gateway, or name yours with --url or HOPGATE_URL.';
const ADVICE: Partial<Record<ErrorCode, string>> = {
  unreachable: CHECK_URL,
  'route-not-found': 'Check --url or HOPGATE_URL, and that the gateway is as new as this command.',
  'no-answer': "Check --url or HOPGATE_URL, and the gateway's log.",
  unauthenticated: 'Pass a valid key with --key or HOPGATE_KEY.',
  forbidden: 'Use a key that allows this. To create one, run: hopgate key NAME SCOPE',
  'queue-not-found': 'Check the name, or run: hopgate declare queue/NAME',
  'exchange-not-found': 'Check the name, or run: hopgate declare exchange/NAME',
  unroutable: 'To bind a queue, run: hopgate declare queue/NAME --bind EXCHANGE/KEY',
};

/** Describes an error in one line, with what to do next. */
export function explain(error: unknown): string {
  if (!(error instanceof HopgateError)) return error instanceof Error ? error.message : String(error);
  const { code, detail, published } = error;
  // The gateway's own advice names a route, which is of no use in a shell.
  const cause = detail.replace(/ Declare it with PUT \S+$/, '');
  const duplicates = published === 'maybe' && 'It may have been published, so sending it again can duplicate it.';
  return [cause, ADVICE[code], duplicates, `(${code})`].filter(Boolean).join(' ');
}

export function warn(text: string): void {
  console.error('%s', `hopgate: ${escapeText(text)}`);
}

/** Prints the error that ended a command, and returns the exit code. */
export function report(error: unknown): number {
  if (error instanceof OutputClosed) return 0;
  // Commander has already printed the help or its own error.
  if (error instanceof CommanderError) return error.exitCode === 0 ? 0 : 2;
  if (error instanceof StartError) console.error('%s', `hopgate: ${error.message}`);
  else if ([UsageError, Failure, HopgateError].some((type) => error instanceof type) || isSystemError(error))
    warn(explain(error));
  else console.error(error instanceof Error ? error.stack : error);
  return error instanceof UsageError ? 2 : 1;
}

const isSystemError = (error: unknown): boolean => error instanceof Error && 'syscall' in error;
