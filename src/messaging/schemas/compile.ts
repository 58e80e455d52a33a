import { Ajv, type AnySchema, type Options, type ValidateFunction } from 'ajv';
import { Ajv2019 } from 'ajv/dist/2019.js';
import { Ajv2020 } from 'ajv/dist/2020.js';
import draft04 from 'ajv-draft-04';
import formats from 'ajv-formats';
import { isRecord } from '../../core/input/parse-json.js';

export { MissingRefError } from 'ajv';

/** A schema and the schemas that it refers to, by URI. It is plain JSON, so that another thread can compile it too. */
export interface SchemaSet {
  root: string;
  schemas: Record<string, unknown>;
}

const DRAFTS: [RegExp, new (options: Options) => Ajv][] = [
  [/draft-04/, draft04.default],
  [/draft-0[67]/, Ajv],
  [/2019-09/, Ajv2019],
];

/**
 * Removes `$schema`, because `compile` chooses the draft itself. Ajv recognises each draft by one exact URI only, and
 * its draft 7 compiler can also handle draft 6, which draft 7 only extends.
 */
function withoutDraft(schema: unknown): AnySchema {
  return (isRecord(schema) ? { ...schema, $schema: undefined } : schema) as AnySchema;
}

/** Retries without flags, because Unicode mode refuses some escapes that other languages allow, such as `\-`. */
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

/** Uses decimal arithmetic, because Ajv's floating-point division finds that 19.99 is not a multiple of 0.01. */
function divides(step: number, value: number): boolean {
  if (!Number.isFinite(value)) return false;
  const [a, b] = [asDecimal(value), asDecimal(step)];
  const minExponent = Math.min(a.exponent, b.exponent);
  return (
    (a.digits * 10n ** BigInt(a.exponent - minExponent)) % (b.digits * 10n ** BigInt(b.exponent - minExponent)) === 0n
  );
}

/** @param warn called for each keyword or format that validation would ignore */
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
  // With `strictSchema`, Ajv treats an unknown format as an error, but the specification requires ignoring it.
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
