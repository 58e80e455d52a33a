import { type Command, InvalidArgumentError, Option } from 'commander';
import { UsageError } from './failures.js';

const COMMON_HELP = '\nIt also takes --url, --key and --json: see hopgate --help.';

export function withExamples(command: Command, ...examples: string[]): Command {
  const name = command.parent ? `${command.parent.name()} ${command.name()}` : command.name();
  return command
    .showHelpAfterError(`See ${name} --help.`)
    .addHelpText(
      'after',
      `\nExample${examples.length > 1 ? 's' : ''}:\n${examples.map((line) => `  ${line}`).join('\n')}`,
    );
}

/** Adds a command that calls a gateway. */
export function clientCommand(program: Command, name: string, ...examples: string[]): Command {
  return withExamples(program.command(name).addHelpText('after', COMMON_HELP), ...examples);
}

/** Returns a parser for an option's value. */
export function wholeNumber(minimum: number): (text: string) => number {
  return (text) => {
    if (/^\d{1,15}$/.test(text) && Number(text) >= minimum) return Number(text);
    throw new InvalidArgumentError(`It must be a whole number from ${minimum}.`);
  };
}

export const repeated = (text: string, earlier: string[] = []): string[] => [...earlier, text];

function nameAndValue(text: string, earlier: Record<string, string> = {}): Record<string, string> {
  const [, name, value = ''] = /^([^=]+)=(.*)$/s.exec(text) ?? [];
  if (name === undefined) throw new InvalidArgumentError('Write it as NAME=VALUE.');
  return { ...earlier, [name]: value };
}

export const headerOption = (description: string): Option =>
  new Option('-H, --header <NAME=VALUE>', `${description} (repeatable)`).argParser(nameAndValue);

export const maxOption = (description: string): Option =>
  new Option('-n, --max <COUNT>', description).argParser(wholeNumber(1));

export const idOption = (): Option =>
  new Option('--id <ID>', 'only the messages with this id (repeatable)').argParser(repeated);

export const reasonOption = (): Option =>
  new Option('--reason <TEXT>', 'only the dead letters whose reason contains this text');

export const encodingOption = (): Option =>
  new Option('--encoding <ENCODING>', 'print the exact bytes of every body').choices(['base64']);

/** Splits `NAME[/KEY]`. As in a scope, a slash in the name is written as `%2F`. */
export function nameAndKey(text: string): { name: string; key?: string } {
  const [name = '', ...key] = text.split('/');
  return { name: name.replace(/%2F|%25/gi, decodeURIComponent), key: key.length > 0 ? key.join('/') : undefined };
}

/** Splits `KIND/REST`, for one of the forms that a command takes. */
export function kindOf(target: string, ...forms: string[]): { kind: string; rest: string } {
  const [, kind = '', rest = ''] = /^(\w+)\/([^/].*)$/s.exec(target) ?? [];
  if (kind && forms.some((form) => form.startsWith(`${kind}/`))) return { kind, rest };
  throw new UsageError(`${JSON.stringify(target)} is not a target. Write ${forms.join(' or ')}.`);
}
