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

/** Told of a variable that is no setting, but is spelled much like one. */
type OnNearMiss = (variable: string, setting: string) => void;

const ENV_FILE = '.env';

const twinOf = (name: string): string => `${name}_FILE`;

/** dotenv skips a line that it cannot read, which would leave a setting at its default with no word said. */
function checkLines(text: string, values: Record<string, string>, onNearMiss: OnNearMiss): void {
  const settings = new Set([...fieldsOf(Settings).keys(), ...SECRET_SETTINGS.map(twinOf)]);
  const spanning = Object.values(values).filter((value) => value.includes('\n'));
  text.split(/\r\n?|\n/).forEach((line, index) => {
    const bare = line.trim();
    if (bare === '' || bare.startsWith('#')) return;
    if (spanning.some((value) => value.includes(bare.replace(/["'`]$/, '')))) return;
    const [, name, value = ''] = /^(?:export\s+)?([\w.-]+)\s*(?:=|:\s)\s*(.*)/.exec(bare) ?? [];
    const where = `line ${index + 1}`;
    if (name === undefined) throw Problem.invalid(where, 'is not NAME=value, a # comment or blank');
    if (/^[“”‘’]/.test(value)) throw Problem.invalid(where, `has curly quotes around ${name}: use straight ones`);
    if (/^[^\s"'`#]+#/.test(value))
      throw Problem.invalid(where, `has a # that would cut ${name} short: quote the value`);
    const meant = settings.has(name) ? undefined : nearMiss(name, settings.keys());
    if (meant === name.toUpperCase())
      throw Problem.invalid(where, `sets ${name}, which is not a setting: did you mean ${meant}?`);
    // It may be a slip, or a variable for CONFIG_FILE or for another program.
    if (meant) onNearMiss(name, meant);
  });
}

function parseEnvFile(text: string, onNearMiss: OnNearMiss): Record<string, string> {
  const values = parse(text);
  checkLines(text, values, onNearMiss);
  return values;
}

/** A variable, or else what is in the file that its `_FILE` twin names. */
export function valueOf(environment: Environment, name: string, read = readSettingFile): string | undefined {
  const [twin, path] = [twinOf(name), environment[twinOf(name)]];
  if (path === undefined) return environment[name];
  // Taken as unset, an empty file could leave the gateway open.
  const value = read(twin, path.trim(), (text) => text.trim());
  if (value === '') throw new StartError(`${twin} (${path}) is empty.`);
  if ((environment[name] ?? value).trim() !== value) throw new StartError(`Set ${name} or ${twin}, and not both.`);
  return value;
}

/** The process's environment over `.env` in the working directory. An empty value counts as unset. */
export function readEnvironment(onNearMiss: OnNearMiss = () => undefined): Environment {
  const fromFile = existsSync(ENV_FILE)
    ? readSettingFile(ENV_FILE, ENV_FILE, (text) => parseEnvFile(text, onNearMiss))
    : {};
  const entries = [...Object.entries(fromFile), ...Object.entries(process.env)];
  const environment: Environment = Object.fromEntries(entries.filter(([, value]) => value?.trim()));
  return { ...environment, ...Object.fromEntries(SECRET_SETTINGS.map((name) => [name, valueOf(environment, name)])) };
}
