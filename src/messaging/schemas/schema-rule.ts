import type { ValidateFunction } from 'ajv';
import { dirname, join, posix, resolve } from 'node:path';
import { pathToFileURL } from 'node:url';
import type { ConfigFile } from '../../core/config/config-file.js';
import { Field, Text } from '../../core/input/fields.js';
import { lazyModule } from '../../core/input/lazy-module.js';
import { isRecord, parseJson } from '../../core/input/parse-json.js';
import { SMALL_BYTES } from '../../core/input/steps.js';
import { yaml } from '../../core/input/yaml.js';
import {
  checkName,
  checkShortText,
  refuseReserved,
  type Target,
  targetOf,
  wireExchange,
} from '../../core/message/names.js';
import { checkPatternCost, topicMatches } from '../../core/message/topic-pattern.js';
import { messageOf, Problem } from '../../core/problem/problem.js';
import type * as Compiler from './compile.js';

const compiler = lazyModule<typeof Compiler>('#dist/messaging/schemas/compile.js');

const MAX_FILES = 200;
// The validation time for these keywords can grow with the square of a body's size.
const COSTLY = /"(uniqueItems|pattern|patternProperties|format)":/;
const QUICK_IF_COSTLY_BYTES = 4096;

const checkSchema = (value: unknown): string | undefined =>
  isRecord(value) || typeof value === 'boolean' ? undefined : 'must be a JSON Schema: an object, true or false';

class SchemaEntry {
  @Text(checkName) exchange?: string;
  @Text((key) => checkShortText(key) ?? checkPatternCost(key)) routingKey?: string;
  @Text(checkName) queue?: string;
  @Text(undefined) file?: string;
  @Field({ check: checkSchema }, { type: Object }) schema?: unknown;
}

export interface SchemaRule {
  target: Target;
  /** The exchange's name in AMQP. A rule for a queue uses the default exchange. */
  exchange: string;
  covers(routingKey: string): boolean;
  validate: ValidateFunction;
  /** Its `SchemaSet` as JSON. */
  source: string;
  /** The size of the largest body that is certain to be checked quickly. */
  quickBytes: number;
}

function parseSchema(text: string, path: string): unknown {
  let schema: unknown;
  try {
    schema = /\.ya?ml$/i.test(path) ? yaml().parse(text, { logLevel: 'error' }) : parseJson(text, 'the file');
  } catch (error) {
    throw error instanceof Problem
      ? error
      : Problem.invalid('the file', `is not YAML: ${messageOf(error).split(':')[0]}`);
  }
  const schemaError = checkSchema(schema);
  if (schemaError) throw Problem.invalid('the file', schemaError);
  return schema;
}

/**
 * Maps a `$ref` on the schema's own host to a file, by its path relative to the schema. Nothing is fetched over the
 * network.
 */
function pathOf(address: string, rootAddress: string, folder: string): string | undefined {
  const [wanted, root] = [address, rootAddress].map((each) => URL.parse(each, 'file:///')) as [URL | null, URL | null];
  if (!wanted || wanted.protocol !== root?.protocol || wanted.host !== root.host) return undefined;
  return join(folder, decodeURIComponent(posix.relative(posix.dirname(root.pathname), wanted.pathname)));
}

function compileEntry(
  config: ConfigFile,
  { file, schema }: SchemaEntry,
  warn: (text: string) => void,
): Pick<SchemaRule, 'validate' | 'source'> {
  const read = (path: string): unknown =>
    config.read('A schema in CONFIG_FILE', path, (text) => parseSchema(text, path));
  const path = resolve(dirname(config.path ?? ''), file ?? 'inline');
  const first = file === undefined ? schema : read(path);
  const { $id, id = $id } = first as { $id?: unknown; id?: unknown };
  const set: Compiler.SchemaSet = { root: pathToFileURL(path).href, schemas: { [pathToFileURL(path).href]: first } };
  const { compile, MissingRefError } = compiler();
  for (;;) {
    try {
      return { validate: compile(set, true, warn), source: JSON.stringify(set) };
    } catch (error) {
      const missing = error instanceof MissingRefError ? error.missingSchema : '';
      const isNew = missing !== '' && !(missing in set.schemas) && missing !== id;
      const referencedPath = isNew ? pathOf(missing, typeof id === 'string' ? id : set.root, dirname(path)) : undefined;
      if (referencedPath === undefined || Object.keys(set.schemas).length >= MAX_FILES)
        throw Problem.invalid(
          file === undefined ? 'schema' : 'file',
          `cannot be used: ${messageOf(error).slice(0, 300)}`,
        );
      set.schemas[missing] = read(referencedPath);
    }
  }
}

export function schemaRules(config: ConfigFile, warn: (text: string) => void): SchemaRule[] {
  return config.entries('schemas', SchemaEntry, (entry) => {
    const { exchange, queue, routingKey } = entry;
    const target = targetOf(entry);
    if ((entry.file === undefined) === (entry.schema === undefined))
      throw Problem.invalid('file', 'or schema must be set, and not both');
    if (queue !== undefined && routingKey !== undefined) throw Problem.invalid('routingKey', 'has no use with a queue');
    refuseReserved(target.name);
    const covers = (key: string): boolean =>
      queue === undefined ? topicMatches(routingKey ?? '#', key) : key === queue;
    const { validate, source } = compileEntry(config, entry, warn);
    const quickBytes = COSTLY.test(source) ? QUICK_IF_COSTLY_BYTES : SMALL_BYTES;
    return { target, exchange: wireExchange(exchange ?? ''), covers, validate, source, quickBytes };
  });
}
