import type { Document, LineCounter, YAMLError } from 'yaml';
import type { Dto } from '../input/fields.js';
import { nearMiss, parseTextDto } from '../input/parse-dto.js';
import { isRecord } from '../input/parse-json.js';
import { readSettingFile } from '../input/read-file.js';
import { yaml } from '../input/yaml.js';
import { messageOf, Problem, quote } from '../problem/problem.js';
import { StartError } from '../problem/start-error.js';
import { type Environment, valueOf } from './environment.js';

const SECTIONS = ['keys', 'identities', 'webhooks', 'inbound', 'schedules', 'schemas', 'queues'] as const;
type Section = (typeof SECTIONS)[number];
type Path = (string | number)[];

/** Describes a YAML error without the text after the colon. That text comes from the file and may be an API key. */
function describe({ code, message }: YAMLError): string {
  if (code === 'MULTIPLE_DOCS') return 'only one YAML document is read';
  const [cause = '', quoted] = message.split(': ');
  return quoted === undefined ? cause : `${cause} (put a value that starts with punctuation in quotes)`;
}

/** The parsed `CONFIG_FILE`. Each feature validates its own section, and every error is reported with its line. */
export class ConfigFile {
  private readonly lines?: LineCounter;
  private readonly document?: Document;
  private readonly content: Record<string, unknown> = {};

  constructor(
    readonly path: string | undefined,
    private readonly environment: Environment,
    /** Use this to read every file that the config file refers to, so that a change in any of them is detected. */
    readonly read: typeof readSettingFile = readSettingFile,
  ) {
    if (path === undefined) return;
    const text = read('CONFIG_FILE', path, (decoded) => decoded.replace(/\r\n?/g, '\n'));
    const { LineCounter, parseDocument } = yaml();
    this.lines = new LineCounter();
    // Pretty errors quote the source, which may contain an API key.
    this.document = parseDocument(text, { lineCounter: this.lines, prettyErrors: false, merge: true });
    const [yamlError] = [...this.document.errors, ...this.document.warnings];
    const noBreakSpaceAt = yamlError ? text.search(/[:-]\u00a0/) : -1;
    if (noBreakSpaceAt >= 0)
      throw this.errorAtOffset(noBreakSpaceAt, 'a no-break space is used instead of a plain space');
    if (yamlError) throw this.errorAtOffset(yamlError.pos[0], describe(yamlError));
    this.content = this.resolve(this.document);
  }

  get isBlank(): boolean {
    return Object.keys(this.content).length === 0;
  }

  /** Validates each entry of a section and passes it to `build`, which may also throw a `Problem`. */
  entries<Entry extends object, Built>(section: Section, dto: Dto<Entry>, build: (entry: Entry) => Built): Built[] {
    const items = this.content[section] ?? [];
    if (!Array.isArray(items))
      throw this.errorAtPath([section], `${section} must be a list, each entry starting with "- "`);
    const names = new Set<string | undefined>();
    return items.map((item, index) => {
      if (!isRecord(item)) throw this.errorAtPath([section, index], `${section}[${index}] must be a mapping of fields`);
      try {
        const entry = parseTextDto(dto, item);
        const { name } = entry as { name?: string };
        if (name !== undefined && names.has(name))
          throw Problem.invalid('name', `repeats ${quote(name)}: names must be unique`);
        names.add(name);
        return build(entry);
      } catch (error) {
        if (!(error instanceof Problem)) throw error;
        const [first] = error.errors ?? [];
        const cause = first ? `.${first.field.replace(/[:=].*/s, ':…')} ${first.message}` : `: ${error.message}`;
        throw this.errorAtPath([section, index, ...(first?.field.split('.') ?? [])], `${section}[${index}]${cause}`);
      }
    });
  }

  /** Substitutes environment variables. This happens after parsing, so that a value is never interpreted as YAML. */
  private resolve(document: Document): Record<string, unknown> {
    yaml().visit(document, {
      Alias: (_, node) => {
        if (!node.resolve(document))
          throw this.errorAtOffset(node.range?.[0] ?? 0, 'a value that starts with * needs quotes');
      },
      Scalar: (_, node) => {
        const offset = node.range?.[0] ?? 0;
        if (typeof node.value === 'number' && Math.abs(node.value) > Number.MAX_SAFE_INTEGER) {
          throw this.errorAtOffset(offset, 'a number above 2^53 would lose precision: put it in quotes');
        }
        if (typeof node.value !== 'string') return;
        node.value = node.value.replace(/\$(\$?)\{(?:(\w+)\})?/g, (whole, escaped: string, name?: string) => {
          if (escaped) return whole.slice(1);
          if (name === undefined)
            throw this.errorAtOffset(offset, 'only ${NAME} is filled in, with no default: write $${ for a literal ${');
          const value = this.environment[name] ?? valueOf(this.environment, name, this.read);
          if (value === undefined) throw this.errorAtOffset(offset, `the environment variable ${name} is not set`);
          return value;
        });
      },
    });
    let content: unknown;
    try {
      content = document.toJS() ?? {};
    } catch (error) {
      throw this.errorAtOffset(0, messageOf(error));
    }
    if (!isRecord(content)) throw this.errorAtPath([], `the file must be a mapping of ${SECTIONS.join(', ')}`);
    const unknown = Object.keys(content).find((name) => !SECTIONS.includes(name as Section));
    if (unknown === undefined) return content;
    const suggestion = nearMiss(unknown, SECTIONS) ?? SECTIONS.join(' or ');
    throw this.errorAtPath([unknown], `${quote(unknown)} is unknown: did you mean ${suggestion}?`);
  }

  /** Creates an error for the line of the deepest part of `path` that exists in the file. */
  private errorAtPath(path: Path, cause: string): StartError {
    const { isNode } = yaml();
    const node: unknown = path.length ? this.document?.getIn(path, true) : this.document?.contents;
    if (isNode(node) || path.length === 0) return this.errorAtOffset((isNode(node) && node.range?.[0]) || 0, cause);
    return this.errorAtPath(path.slice(0, -1), cause);
  }

  private errorAtOffset(offset: number, cause: string): StartError {
    return new StartError(`CONFIG_FILE (${this.path}) line ${this.lines?.linePos(offset).line}: ${cause}`);
  }
}

/** Checks the name of a key, webhook or schedule. These names also appear in metric labels and queue names. */
export function checkEntryName(name: string): string | undefined {
  return /^[\p{L}\p{N}][\p{L}\p{M}\p{N} ._-]{0,49}$/u.test(name)
    ? undefined
    : 'must be 1 to 50 letters, digits, spaces, ".", "_" or "-"';
}
