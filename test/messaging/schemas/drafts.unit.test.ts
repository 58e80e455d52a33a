import { mkdirSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { describe, expect, it } from 'vitest';
import { ConfigFile } from '../../../dist/core/config/config-file.js';
import { compile } from '../../../dist/messaging/schemas/compile.js';
import { schemaRules } from '../../../dist/messaging/schemas/schema-rule.js';
import { scratchFolder } from '../../support/scratch.js';

const FOUR = 'http://json-schema.org/draft-04/schema#';
const SEVEN = 'http://json-schema.org/draft-07/schema#';
const D2019 = 'https://json-schema.org/draft/2019-09/schema';
const LATEST = 'https://json-schema.org/draft/2020-12/schema';

/** Loads root.json and checks the bodies, both as the main thread does and as the worker thread does. */
function expectVerdicts(files, valid, invalid) {
  const folder = scratchFolder();
  for (const [name, content] of Object.entries({
    ...files,
    'config.yaml': { schemas: [{ queue: 'q', file: 'root.json' }] },
  })) {
    mkdirSync(dirname(join(folder, name)), { recursive: true });
    writeFileSync(join(folder, name), JSON.stringify(content));
  }
  const [{ validate, source }] = schemaRules(new ConfigFile(join(folder, 'config.yaml'), {}), () => {});
  for (const check of [validate, compile(JSON.parse(source), false)])
    expect([valid.filter((body) => !check(body)), invalid.filter((body) => check(body))]).toEqual([[], []]);
}

it.each([undefined, LATEST, D2019])('applies unevaluatedProperties of a %s root over a draft 7 file', ($schema) => {
  const root = { $schema, allOf: [{ $ref: 'old.json' }], properties: { b: true }, unevaluatedProperties: false };
  const old = { $schema: SEVEN, properties: { a: { type: 'integer' } } };
  expectVerdicts({ 'root.json': root, 'old.json': old }, [{ a: 1, b: 2 }], [{ a: 1, extra: 1 }, { a: 'x' }]);
});

const OWN_DRAFTS = [
  [
    'exclusive limits',
    {
      $schema: FOUR,
      id: 'https://a.example/four',
      minimum: 1,
      exclusiveMinimum: true,
      maximum: 5,
      exclusiveMaximum: false,
    },
    [2, 5],
    [1, 6],
  ],
  [
    'a tuple',
    { $schema: SEVEN, items: [{ type: 'string' }, { $ref: '#/items/0' }], additionalItems: false },
    [['a', 'b']],
    [
      ['a', 1],
      ['a', 'b', 'c'],
    ],
  ],
  [
    'additionalItems with no tuple',
    { $schema: SEVEN, items: { type: 'string' }, additionalItems: false },
    [['a', 'b']],
    [[1]],
  ],
  [
    'dependencies',
    { $schema: SEVEN, dependencies: { a: ['b'], c: { required: ['d'] } } },
    [{ a: 1, b: 1 }],
    [{ a: 1 }, { c: 1 }],
  ],
  [
    'an anchor',
    {
      $schema: SEVEN,
      items: { $ref: '#n' },
      definitions: { n: { $id: '#n', type: 'null' }, m: { $id: '#/definitions/m' } },
    },
    [[null]],
    [[1]],
  ],
  [
    'later keywords',
    { $schema: SEVEN, unevaluatedProperties: false, prefixItems: [false], maxItems: 1 },
    [{ a: 1 }, [1]],
    [[1, 2]],
  ],
  [
    'keywords as names and data',
    { $schema: SEVEN, properties: { prefixItems: { const: { $schema: 1, items: [] } } } },
    [{ prefixItems: { $schema: 1, items: [] } }],
    [{ prefixItems: {} }],
  ],
  ['an id that is not a valid anchor', { $schema: SEVEN, items: { $id: '#root/b', type: 'null' } }, [[null]], [[1]]],
  ['the meta-schema of draft 7', { $schema: SEVEN, items: { $ref: SEVEN } }, [[{ type: 'null' }]], [[{ type: 1 }]]],
  [
    'the meta-schema of draft 4',
    { $schema: FOUR, items: { $ref: FOUR } },
    [[{ multipleOf: 1 }]],
    [[{ multipleOf: 0 }]],
  ],
  ['unevaluatedItems', { $schema: D2019, items: [true], unevaluatedItems: false }, [[1]], [[1, 2]]],
  ['prefixItems', { $schema: LATEST, prefixItems: [{ type: 'string' }], items: false }, [['a']], [[1], ['a', 'b']]],
];

describe.each([FOUR, SEVEN, D2019, LATEST])('under a root of %s', ($schema) => {
  it.each(OWN_DRAFTS)('a file with %s is read by its own draft', (_, other, valid, invalid) => {
    expectVerdicts({ 'root.json': { $schema, allOf: [{ $ref: 'other.json' }] }, 'other.json': other }, valid, invalid);
  });
});

it('keeps an infinite limit and a shared subschema, which YAML can express', () => {
  const tuple = { items: [{ minimum: 0, maximum: Infinity }] };
  const old = { $schema: SEVEN, properties: { a: tuple, b: tuple } };
  const validate = compile({ root: 'root', schemas: { root: { $ref: 'old' }, old } }, true);
  expect([{ a: [5], b: [5] }, { a: [-1] }, { b: [-1] }].map((body) => validate(body))).toEqual([true, false, false]);
});

it('reads a file that names no draft by the draft of the root', () => {
  const files = { 'root.json': { $schema: SEVEN, $ref: 'tuple.json' }, 'tuple.json': { items: [{ type: 'string' }] } };
  expectVerdicts(files, [['a', 1]], [[1]]);
});

describe.each([undefined, SEVEN])('with $schema %s', ($schema) => {
  const string = { type: 'string' };
  it.each([
    ['an unknown format', { ...string, format: 'dd/MM/yyyy' }, ['x'], [1]],
    ['a format with spaces and quotes', { items: { ...string, format: 'a "b" c' } }, [['x']], [[1]]],
    [
      'a component named example',
      {
        $ref: '#/components/schemas/example',
        components: { schemas: { example: { nullable: true, allOf: [{ ...string, format: 'a/b' }] } } },
      },
      ['x', null],
      [1],
    ],
    ['an id', { id: 'order', properties: { id: { id: 'inner', ...string } } }, [{ id: 'x' }], [{ id: 1 }]],
    ['nullable beside allOf', { nullable: true, allOf: [string] }, [null, 'x'], [1]],
    [
      'nullable beside $ref',
      { items: { nullable: true, $ref: '#/definitions/s' }, definitions: { s: string } },
      [[null, 'x']],
      [[1]],
    ],
    ['nullable beside type', { nullable: true, ...string }, [null, 'x'], [1]],
    ['nullable: false beside oneOf', { nullable: false, oneOf: [string] }, ['x'], [null]],
    ['nullable alone', { properties: { a: { nullable: true }, nullable: string } }, [{ a: 1 }], [{ nullable: 1 }]],
  ])('a schema with %s works', (_, schema, valid, invalid) => {
    expectVerdicts({ 'root.json': { $schema, ...schema } }, valid, invalid);
  });
});

it.each([
  [undefined, 'https://a.example/schemas/middle.json'],
  ['https://b.example/root.json', 'https://a.example/v1/middle'],
  ['https://a.example/x/root.json', 'https://a.example/y/z/middle.json'],
  [undefined, 'middle.json'],
  [undefined, '/schemas/middle'],
])('follows a chain of files from the id %s through the id %s', (rootId, $id) => {
  const files = {
    'root.json': { $id: rootId, properties: { a: { $ref: 'sub/middle.json' }, b: { $ref: 'sub/leaf.json' } } },
    'sub/middle.json': { $id, items: { $ref: 'leaf.json#/$defs/whole' } },
    'sub/leaf.json': { $id: 'https://c.example/leaf', type: 'string', $defs: { whole: { type: 'integer' } } },
  };
  expectVerdicts(files, [{ a: [1], b: 'x' }], [{ a: ['x'] }, { b: 1 }]);
});

it.each([
  [{ $ref: 'https://elsewhere.example/a.json' }, "can't resolve reference https://elsewhere.example/a.json"],
  [{ $id: 'https://a.example/order', $ref: '#/$defs/none' }, "can't resolve reference #/$defs/none"],
  [{ $ref: 'none.json' }, 'none.json'],
])('refuses %j and names the reference', (root, cause) => {
  expect(() => expectVerdicts({ 'root.json': root }, [], [])).toThrow(cause);
});
