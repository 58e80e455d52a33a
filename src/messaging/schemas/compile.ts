import { Ajv, type AnySchema, type Options, type ValidateFunction } from 'ajv';
import { Ajv2019 } from 'ajv/dist/2019.js';
import { Ajv2020 } from 'ajv/dist/2020.js';
import draft04 from 'ajv-draft-04';
import formats from 'ajv-formats';
import { isRecord } from '../../core/input/parse-json.js';

export { MissingRefError } from 'ajv';

/** A schema and those that it refers to, by address. It is plain JSON, so that another thread can compile it too. */
export interface SchemaSet {
  root: string;
  schemas: Record<string, unknown>;
}

const DRAFTS: [RegExp, new (options: Options) => Ajv][] = [
  [/draft-04/, draft04.default],
  [/draft-0[67]/, Ajv],
  [/2019-09/, Ajv2019],
];

/** Draft 7 only adds to draft 6, and Ajv knows a draft by one exact address, so the draft is chosen here instead. */
function withoutDraft(schema: unknown): AnySchema {
  return (isRecord(schema) ? { ...schema, $schema: undefined } : schema) as AnySchema;
}

/** Patterns written for other languages have escapes, such as `\-`, that Unicode mode refuses. */
function toRegExp(pattern: string, flags: string): RegExp {
  try {
    return new RegExp(pattern, flags);
  } catch {
    return new RegExp(pattern);
  }
}

function asDecimal(number: number): { digits: bigint; exponent: number } {
  const [, whole = '', fraction = '', power] = /(\d)\.?(\d*)e(.*)/.exec(number.toExponential()) ?? [];
  return { digits: BigInt(whole + fraction), exponent: Number(power) - fraction.length };
}

/** In decimal, since Ajv's own division finds that 19.99 is no multiple of 0.01. */
function divides(step: number, value: number): boolean {
  if (!Number.isFinite(value)) return false;
  const [a, b] = [asDecimal(value), asDecimal(step)];
  const least = Math.min(a.exponent, b.exponent);
  return (a.digits * 10n ** BigInt(a.exponent - least)) % (b.digits * 10n ** BigInt(b.exponent - least)) === 0n;
}

/** @param warn told of keywords and formats that would be ignored */
export function compile(
  { root, schemas }: SchemaSet,
  allErrors: boolean,
  warn?: (text: string) => void,
): ValidateFunction {
  const named = Object.values(schemas).map((schema) => (schema as { $schema?: string }).$schema);
  const draft = named.find(Boolean) ?? '';
  const Compiler = DRAFTS.find(([name]) => name.test(draft))?.[1] ?? Ajv2020;
  const ajv = new Compiler({
    allErrors,
    ownProperties: true,
    code: { regExp: Object.assign(toRegExp, { code: 'toRegExp' }) },
    strict: false,
    strictSchema: 'log',
    logger: warn ? { log: warn, warn, error: warn } : false,
  });
  formats.default(ajv);
  ajv.removeKeyword('multipleOf').addKeyword({
    keyword: 'multipleOf',
    type: 'number',
    validate: divides,
    errors: false,
    error: { message: ({ schema }) => `must be a multiple of ${String(schema)}` },
  });
  // Under `strictSchema` an unknown format is an error, where the specification says to ignore it.
  for (const [, name] of JSON.stringify(schemas).matchAll(/"format":"([\w.-]+)"/g)) {
    if (name === undefined || Object.hasOwn(ajv.formats, name)) continue;
    ajv.addFormat(name, true);
    warn?.(`unknown format: "${name}"`);
  }
  for (const [address, schema] of Object.entries(schemas)) ajv.addSchema(withoutDraft(schema), address);
  const validate = ajv.getSchema(root) as ValidateFunction;
  if ('$async' in validate) throw new Error('$async is not supported');
  return validate;
}
