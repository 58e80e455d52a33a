import { Ajv, type AnySchema, type Options, type ValidateFunction } from 'ajv';
import { Ajv2019 } from 'ajv/dist/2019.js';
import { Ajv2020 } from 'ajv/dist/2020.js';
import draft04 from 'ajv-draft-04';
import formats from 'ajv-formats';
import { isRecord } from '../../core/input/parse-json.js';
import { applyNullable, type Draft, draftOf, idOf, toLatestDraft, visitSchemas } from './drafts.js';

export { MissingRefError } from 'ajv';

/** A schema and the schemas that it refers to, by URI. It is plain JSON, so that another thread can compile it too. */
export interface SchemaSet {
  root: string;
  schemas: Record<string, unknown>;
}

const COMPILERS: Record<Draft, new (options: Options) => Ajv> = {
  4: draft04.default,
  7: Ajv,
  2019: Ajv2019,
  2020: Ajv2020,
};

/** A copy through JSON would lose YAML's `.inf`. With `structuredClone`, an aliased schema would be rewritten twice. */
function deepCopy(value: unknown): unknown {
  if (Array.isArray(value)) return value.map(deepCopy);
  return isRecord(value)
    ? Object.fromEntries(Object.entries(value).map(([key, item]) => [key, deepCopy(item)]))
    : value;
}

/**
 * Returns copies of the schemas that Ajv can compile together. Ajv reads only one draft at a time, so a mix of drafts
 * is rewritten to the latest one. A file that names no draft has the root's.
 */
function prepare({ root, schemas }: SchemaSet): { draft: Draft; byAddress: [string, unknown][] } {
  const rootDraft = draftOf(schemas[root]);
  let isMixed = false;
  visitSchemas(Object.values(schemas), rootDraft, (_, draft) => (isMixed ||= draft !== rootDraft));
  // A file can be reached by its path and by its id. Ajv allows that only if both addresses have the same object.
  const copies = new Map<string, unknown>();
  const all = isMixed ? { ...olderMetaSchemas(), ...schemas } : schemas;
  const byAddress = Object.entries(all).map(([address, schema]): [string, unknown] => {
    const key = idOf(schema, draftOf(schema, rootDraft)) === undefined ? address : JSON.stringify(schema);
    if (!copies.has(key)) copies.set(key, deepCopy(schema));
    return [address, copies.get(key)];
  });
  visitSchemas([...copies.values()], rootDraft, (schema, draft) => {
    // Ajv recognises each draft by one exact URI only.
    if (typeof schema.$schema === 'string') delete schema.$schema;
    if (isMixed) toLatestDraft(schema, draft);
    applyNullable(schema);
  });
  return { draft: isMixed ? 2020 : rootDraft, byAddress };
}

/** A schema can refer to its own draft's meta-schema, which the compiler for the latest draft does not have. */
function olderMetaSchemas(): Record<string, unknown> {
  const entries = ([4, 7] as const).map((draft) => {
    const address = `http://json-schema.org/draft-0${draft}/schema`;
    return [address, new COMPILERS[draft]({}).schemas[address]?.schema];
  });
  return Object.fromEntries(entries) as Record<string, unknown>;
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
export function compile(set: SchemaSet, allErrors: boolean, warn?: (text: string) => void): ValidateFunction {
  const { draft, byAddress } = prepare(set);
  const ajv = new COMPILERS[draft]({
    allErrors,
    ownProperties: true,
    code: { regExp: Object.assign(toRegExp, { code: 'toRegExp' }) },
    strict: false,
    strictSchema: 'log',
    logger: warn ? { log: warn, warn, error: warn } : false,
  });
  formats.default(ajv);
  // Ajv refuses `id` after draft 4, but the specification requires ignoring it.
  if (draft !== 4) ajv.removeKeyword('id');
  ajv.removeKeyword('multipleOf').addKeyword({
    keyword: 'multipleOf',
    type: 'number',
    validate: divides,
    errors: false,
    error: { message: ({ schema }) => `must be a multiple of ${String(schema)}` },
  });
  // With `strictSchema`, Ajv treats an unknown format as an error, but the specification requires ignoring it.
  for (const [, quoted = ''] of JSON.stringify(set.schemas).matchAll(/"format":("(?:[^"\\]|\\.)*")/g)) {
    const name = JSON.parse(quoted) as string;
    if (Object.hasOwn(ajv.formats, name)) continue;
    ajv.addFormat(name, true);
    warn?.(`unknown format: "${name}"`);
  }
  for (const [address, schema] of byAddress) ajv.addSchema(schema as AnySchema, address);
  const validate = ajv.getSchema(set.root) as ValidateFunction;
  if ('$async' in validate) throw new Error('$async is not supported');
  return validate;
}
