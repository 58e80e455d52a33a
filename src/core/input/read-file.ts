import { readFileSync } from 'node:fs';
import { messageOf, Problem } from '../problem/problem.js';
import { StartError } from '../problem/start-error.js';
import { decodeText } from './decode-text.js';

/** Reads the file that a setting names. Throws a `StartError` if the file is unreadable or its content is invalid. */
export function readSettingFile<T>(setting: string, path: string, interpret: (text: string) => T): T {
  let bytes: Buffer;
  try {
    bytes = readFileSync(path);
  } catch (error) {
    throw new StartError(`${setting} cannot be read: ${messageOf(error)}`);
  }
  try {
    return interpret(decodeText(bytes, 'the file'));
  } catch (error) {
    if (!(error instanceof Problem)) throw error;
    throw new StartError(`${setting === path ? path : `${setting} (${path})`}: ${error.message}`);
  }
}
