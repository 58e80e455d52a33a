import { messageOf, Problem } from '../problem/problem.js';
import { countLines } from './decode-text.js';
import type { JsonSyntaxError } from './json-walker.js';
import { SMALL_BYTES } from './steps.js';

function lineAt(text: string, position: number): number {
  let line = 1;
  for (let at = 0; at < position; at++) if (text[at] === '\n' || (text[at] === '\r' && text[at + 1] !== '\n')) line++;
  return line;
}

/**
 * V8 reports no position for an unexpected token. It quotes an excerpt instead, which starts ten characters before the
 * token or at the start of the text.
 */
function positionOfExcerpt(text: string, message: string): number {
  const [, token, ellipsis, excerpt] =
    /^Unexpected token '(.+?)', (\.\.\.)?"(.*)"(?:\.\.\.)? is not valid JSON$/s.exec(message) ?? [];
  if (token === undefined || excerpt === undefined) return -1;
  return ellipsis ? text.indexOf(excerpt) + 10 : text.indexOf(token);
}

function explain(text: string, error: unknown): string {
  // Some of V8's messages quote the text around the error, which in a file may be a password hash.
  const cause = messageOf(error).replace(/, (\.\.\.)?".*/s, '');
  const [, what = cause, digits] = /^(.*?)(?: in JSON)? at position (\d+)/.exec(cause) ?? [];
  const position = digits === undefined ? positionOfExcerpt(text, messageOf(error)) : Number(digits);
  if (position < 0) return cause;
  const column = position - text.slice(0, position).lastIndexOf('\n');
  return `${what} at ${text.includes('\n') ? `line ${lineAt(text, position)}, ` : ''}column ${column}`;
}

/** @param subject the name of the text in an error message */
export function parseJson(text: string, subject: string): unknown {
  try {
    return JSON.parse(text);
  } catch (error) {
    throw Problem.invalid(subject, `is not valid JSON: ${explain(text, error)}`);
  }
}

export const EXTRA_TEXT = 'Unexpected non-whitespace character after JSON';

/** Throws the problem for a syntax error that `JsonWalker` found in these bytes. */
export function refuseSyntax(bytes: Buffer, { at, afterEnd }: JsonSyntaxError, subject: string): never {
  // V8 explains an error better, but it can parse only small input without blocking other requests.
  if (bytes.length <= SMALL_BYTES) parseJson(bytes.toString(), subject);
  const what = afterEnd ? EXTRA_TEXT : at < bytes.length ? 'Unexpected text' : 'Unexpected end';
  const passed = bytes.subarray(0, at);
  const line = bytes.includes('\n') ? `line ${countLines(passed) + 1}, ` : '';
  throw Problem.invalid(subject, `is not valid JSON: ${what} at ${line}column ${at - passed.lastIndexOf('\n')}`);
}

export function isRecord(value: unknown): value is Record<string, unknown> {
  return typeof value === 'object' && value !== null && !Array.isArray(value);
}
