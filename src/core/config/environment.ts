import { parse } from 'dotenv';
import { existsSync } from 'node:fs';
import { fieldsOf } from '../input/fields.js';
import { nearMiss } from '../input/parse-dto.js';
import { readSettingFile } from '../input/read-file.js';
import { Problem } from '../problem/problem.js';
import { StartError } from '../problem/start-error.js';
import { SECRET_SETTINGS, Settings } from './settings.js';

export type Environment = Record<string, string | undefined>;

/** The injection token of the `Environment`. */
export const ENVIRONMENT = Symbol('environment');

/** Called for a variable that is not a setting, but has a name similar to one. */
type OnNearMiss = (variable: string, setting: string) => void;

const ENV_FILE = '.env';

const fileVariableOf = (name: string): string => `${name}_FILE`;

/** dotenv silently skips a line that it cannot parse, which would leave a setting at its default. */
function checkLines(text: string, values: Record<string, string>, onNearMiss: OnNearMiss): void {
  const settings = new Set([...fieldsOf(Settings).keys(), ...SECRET_SETTINGS.map(fileVariableOf)]);
  const multilineValues = Object.values(values).filter((value) => value.includes('\n'));
  text.split(/\r\n?|\n/).forEach((line, index) => {
    const trimmed = line.trim();
    if (trimmed === '' || trimmed.startsWith('#')) return;
    if (multilineValues.some((value) => value.includes(trimmed.replace(/["'`]$/, '')))) return;
    const [, name, value = ''] = /^(?:export\s+)?([\w.-]+)\s*(?:=|:\s)\s*(.*)/.exec(trimmed) ?? [];
    const where = `line ${index + 1}`;
    if (name === undefined) throw Problem.invalid(where, 'is not NAME=value, a # comment or blank');
    if (/^[“”‘’]/.test(value)) throw Problem.invalid(where, `has curly quotes around ${name}: use straight quotes`);
    if (/^[^\s"'`#]+#/.test(value))
      throw Problem.invalid(where, `has a # that would truncate ${name}: quote the value`);
    const suggestion = settings.has(name) ? undefined : nearMiss(name, settings.keys());
    if (suggestion === name.toUpperCase())
      throw Problem.invalid(where, `sets ${name}, which is not a setting: did you mean ${suggestion}?`);
    // This is only a warning, because the variable may be intended for CONFIG_FILE or for another program.
    if (suggestion) onNearMiss(name, suggestion);
  });
}

function parseEnvFile(text: string, onNearMiss: OnNearMiss): Record<string, string> {
  const values = parse(text);
  checkLines(text, values, onNearMiss);
  return values;
}

/** Returns the value of a variable, or the content of the file that `{name}_FILE` points to. */
export function valueOf(environment: Environment, name: string, read = readSettingFile): string | undefined {
  const [fileVariable, path] = [fileVariableOf(name), environment[fileVariableOf(name)]];
  if (path === undefined) return environment[name];
  // An empty file is an error. Treating it as unset could leave the gateway without authentication.
  const value = read(fileVariable, path.trim(), (text) => text.trim());
  if (value === '') throw new StartError(`${fileVariable} (${path}) is empty.`);
  if ((environment[name] ?? value).trim() !== value)
    throw new StartError(`Set ${name} or ${fileVariable}, and not both.`);
  return value;
}

/**
 * Merges .env in the working directory with the process's environment, which takes precedence. An empty value counts as
 * unset.
 */
export function readEnvironment(onNearMiss: OnNearMiss = () => undefined): Environment {
  const fromFile = existsSync(ENV_FILE)
    ? readSettingFile(ENV_FILE, ENV_FILE, (text) => parseEnvFile(text, onNearMiss))
    : {};
  const entries = [...Object.entries(fromFile), ...Object.entries(process.env)];
  const environment: Environment = Object.fromEntries(entries.filter(([, value]) => value?.trim()));
  return { ...environment, ...Object.fromEntries(SECRET_SETTINGS.map((name) => [name, valueOf(environment, name)])) };
}
