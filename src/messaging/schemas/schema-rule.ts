import type { ValidateFunction } from 'ajv';
import { dirname, resolve } from 'node:path';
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
import { SchemaFiles } from './schema-files.js';

const compiler = lazyModule<typeof Compiler>('#dist/messaging/schemas/compile.js');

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

function compileEntry(
  config: ConfigFile,
  { file, schema }: SchemaEntry,
  warn: (text: string) => void,
): Pick<SchemaRule, 'validate' | 'source'> {
  const read = (path: string): unknown =>
    config.read('A schema in CONFIG_FILE', path, (text) => parseSchema(text, path));
  const path = resolve(dirname(config.path ?? ''), file ?? 'inline');
  const files = new SchemaFiles(path, file === undefined ? schema : read(path), read);
  const { compile, MissingRefError } = compiler();
  for (;;) {
    try {
      return { validate: compile(files.set, true, warn), source: JSON.stringify(files.set) };
    } catch (error) {
      if (!(error instanceof MissingRefError && files.load(error.missingSchema)))
        throw Problem.invalid(
          file === undefined ? 'schema' : 'file',
          `cannot be used: ${messageOf(error).slice(0, 300)}`,
        );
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
