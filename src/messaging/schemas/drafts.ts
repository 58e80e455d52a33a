import { isRecord } from '../../core/input/parse-json.js';

type Schema = Record<string, unknown>;

/** Draft 6 counts as draft 7, which only extends it. */
export type Draft = 4 | 7 | 2019 | 2020;

const DRAFT_NAMES: [RegExp, Draft][] = [
  [/draft-04/, 4],
  [/draft-0[67]/, 7],
  [/2019-09/, 2019],
];

/** The keywords whose values are data, and those that map names to schemas. */
const DATA = ['enum', 'const', 'default', 'examples', 'example', 'dependentRequired'];
const MAPS = ['properties', 'patternProperties', 'definitions', '$defs', 'dependentSchemas', 'dependencies', 'schemas'];
/** The keywords that can refuse null although the schema has no `type`. */
const COMBINERS = ['$ref', 'allOf', 'anyOf', 'oneOf', 'not'];

/** The keywords that each draft added. An earlier draft ignores them. */
const ADDED: [Draft, string[]][] = [
  [
    2019,
    [
      'unevaluatedProperties',
      'unevaluatedItems',
      'dependentRequired',
      'dependentSchemas',
      'minContains',
      'maxContains',
    ],
  ],
  [2020, ['prefixItems']],
];

/** Returns the draft that a schema names, or else the one that it inherits. */
export function draftOf(schema: unknown, inherited: Draft = 2020): Draft {
  const name = isRecord(schema) ? schema.$schema : undefined;
  if (typeof name !== 'string') return inherited;
  return DRAFT_NAMES.find(([pattern]) => pattern.test(name))?.[1] ?? 2020;
}

export function idOf(schema: unknown, draft: Draft): string | undefined {
  const id = isRecord(schema) ? schema[draft === 4 ? 'id' : '$id'] : undefined;
  return typeof id === 'string' ? id : undefined;
}

/** Visits each schema in a document after its subschemas. Unknown keywords are searched too, as in OpenAPI files. */
export function visitSchemas(value: unknown, inherited: Draft, visit: (schema: Schema, draft: Draft) => void): void {
  if (Array.isArray(value)) for (const item of value) visitSchemas(item, inherited, visit);
  if (!isRecord(value)) return;
  const draft = draftOf(value, inherited);
  for (const [keyword, child] of Object.entries(value))
    if (!DATA.includes(keyword))
      visitSchemas(MAPS.includes(keyword) && isRecord(child) ? Object.values(child) : child, draft, visit);
  visit(value, draft);
}

function rename(schema: Schema, from: string, to: string): void {
  if (schema[from] !== undefined) schema[to] = schema[from];
  delete schema[from];
}

/** Ajv accepts OpenAPI's `nullable` only beside `type`. Generators also write it beside `allOf` or `$ref`. */
export function applyNullable(schema: Schema): void {
  const { nullable, type } = schema;
  if (typeof nullable !== 'boolean' || (nullable && type !== undefined)) return;
  delete schema.nullable;
  const combiners = COMBINERS.filter((keyword) => nullable && keyword in schema);
  if (combiners.length === 0) return;
  const unlessNull = Object.fromEntries(combiners.map((keyword) => [keyword, schema[keyword]]));
  for (const keyword of combiners) delete schema[keyword];
  schema.allOf = [{ if: { type: 'null' }, else: unlessNull }];
}

/** Rewrites one schema, without its subschemas, so that it has the same meaning in draft 2020-12. */
export function toLatestDraft(schema: Schema, draft: Draft): void {
  for (const [since, keywords] of ADDED) if (draft < since) for (const keyword of keywords) delete schema[keyword];
  if (draft === 4) {
    if (typeof schema.id === 'string') rename(schema, 'id', '$id');
    for (const [flag, limit] of [
      ['exclusiveMinimum', 'minimum'],
      ['exclusiveMaximum', 'maximum'],
    ] as const) {
      const isExclusive = schema[flag];
      if (typeof isExclusive === 'boolean') delete schema[flag];
      if (isExclusive === true) rename(schema, limit, flag);
    }
  }
  if (draft < 2019 && typeof schema.$id === 'string' && /#./.test(schema.$id)) {
    const [base, fragment = ''] = schema.$id.split('#');
    delete schema.$id;
    Object.assign(schema, base && { $id: base }, /^[a-z_][\w.-]*$/i.test(fragment) && { $anchor: fragment });
  }
  if (draft < 2020 && Array.isArray(schema.items)) {
    rename(schema, 'items', 'prefixItems');
    rename(schema, 'additionalItems', 'items');
  }
  if (typeof schema.$ref === 'string')
    schema.$ref = schema.$ref.replace(/(?<=#.*)\/items(?=\/\d+(\/|$))/g, '/prefixItems');
}
