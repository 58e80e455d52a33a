import { messageOf, Problem } from '../problem/problem.js';

function explain(text: string, error: unknown): string {
  // Some of V8's messages quote the text around the fault, which in a file may be a password hash.
  const cause = messageOf(error).replace(/, (\.\.\.)?".*/s, '');
  const position = /^(.*?)( in JSON)? at position (\d+)/.exec(cause);
  if (!position) return cause;
  const before = text.slice(0, Number(position[3]));
  let line = 1;
  for (let at = before.indexOf('\n'); at >= 0; at = before.indexOf('\n', at + 1)) line++;
  return `${position[1]} at line ${line}, column ${before.length - before.lastIndexOf('\n')}`;
}

export function parseJson(text: string, subject: string): unknown {
  try {
    return JSON.parse(text);
  } catch (error) {
    throw Problem.invalid(subject, `is not valid JSON: ${explain(text, error)}`);
  }
}

export function isRecord(value: unknown): value is Record<string, unknown> {
  return typeof value === 'object' && value !== null && !Array.isArray(value);
}
