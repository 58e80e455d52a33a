import { getMetadataStorage, validateSync } from 'class-validator';
import { distance } from 'fastest-levenshtein';
import { type FieldError, Problem } from '../problem/problem.js';
import { type Dto, fieldsOf, type FieldSpec } from './fields.js';
import { isRecord } from './parse-json.js';

const MAX_ERRORS = 20;

interface Plan {
  fields: Map<string, FieldSpec>;
  /** Whether the class has any class-validator rules. */
  hasRules: boolean;
  /** The fields that need handling when they are absent, because they are required or have a default. */
  expected: [string, FieldSpec][];
}

const plans = new Map<Dto, Plan>();

function compile(dto: Dto): Plan {
  const storage = getMetadataStorage();
  const rules = storage.getTargetValidationMetadatas(dto, '', false, false);
  const asyncRule = rules.find(({ constraintCls }) =>
    storage.getTargetValidatorConstraints(constraintCls).some(({ async }) => async),
  );
  // `validateSync` would skip an asynchronous rule, and so accept any value.
  if (asyncRule)
    throw new Error(`${dto.name}.${asyncRule.propertyName} has an asynchronous rule. Check that in a service.`);
  const fields = fieldsOf(dto);
  const expected = [...fields].filter(([, spec]) => spec.required || spec.default !== undefined);
  const plan = { fields, expected, hasRules: rules.length > 0 };
  plans.set(dto, plan);
  return plan;
}

/**
 * Applies class-validator's rules. The field types in fields.ts use plain checks instead, because they are on the
 * publish path. Plain checks take 0.4 µs for a message, and `validateSync` takes 11 µs.
 */
function applyRules(object: object, path: string, errors: FieldError[]): void {
  for (const { property, constraints = {} } of validateSync(object, { skipUndefinedProperties: true })) {
    const [message] = Object.values(constraints);
    const field = fieldPath(path, property);
    if (message === undefined || errors.some((error) => error.field === field)) continue;
    // The error's detail already starts with the field's path, so remove the name that starts most class-validator
    // messages.
    const rest = message.startsWith(`${property} `) ? message.slice(property.length + 1) : `is invalid: ${message}`;
    errors.push({ field, message: rest });
  }
}

/** Returns the known name that `name` is most likely a misspelling of, or undefined if none is similar. */
export function nearMiss(name: string, known: Iterable<string>): string | undefined {
  const normalize = (text: string): string => text.slice(0, 64).toLowerCase().replace(/[-_ ]/g, '');
  const ranked = [...known].map((other) => ({ other, edits: distance(normalize(name), normalize(other)) }));
  const [best] = ranked.sort((a, b) => a.edits - b.edits);
  return best && best.edits <= (best.other.length > 4 ? 2 : 1) ? best.other : undefined;
}

function unknownField(name: string, plan: Plan): string {
  const suggestion = nearMiss(name, plan.fields.keys());
  if (suggestion) return `is unknown: did you mean ${suggestion}?`;
  return plan.fields.size
    ? `is unknown (known: ${[...plan.fields.keys()].join(', ')})`
    : 'is unknown: no fields are accepted here';
}

function fromText(value: unknown, field: FieldSpec): unknown {
  if (typeof value !== 'string') return value;
  if (field.repeatable) return [value];
  return field.fromText ? field.fromText(value) : value;
}

export function fieldPath(path: string, name: string): string {
  return path ? `${path}.${name}` : name;
}

function build<T extends object>(dto: Dto<T>, input: unknown, path: string, text: boolean, errors: FieldError[]): T {
  const plan = plans.get(dto) ?? compile(dto);
  const result = new dto();
  const values = result as Record<string, unknown>;
  if (errors.length >= MAX_ERRORS) return result;
  if (!isRecord(input)) {
    const needed = plan.expected.filter(([, spec]) => spec.required).map(([name]) => `"${name}"`);
    errors.push({
      field: path || 'the top level',
      message: `must be an object${needed.length > 0 ? `, with ${needed.join(' and ')}` : ''}`,
    });
    return result;
  }
  for (const name in input) {
    if (errors.length >= MAX_ERRORS) break;
    const field = plan.fields.get(name);
    if (!field) {
      errors.push({ field: fieldPath(path, name.slice(0, 100)), message: unknownField(name, plan) });
      continue;
    }
    const value = text ? fromText(input[name], field) : input[name];
    const violation = field.check?.(value);
    const { nested } = field;
    if (violation !== undefined) {
      const repeated = text && Array.isArray(value) && !field.repeatable;
      errors.push({ field: fieldPath(path, name), message: repeated ? 'must be one value, not several' : violation });
    } else if (!nested) values[name] = value;
    else if (!Array.isArray(value)) values[name] = build(nested, value, fieldPath(path, name), text, errors);
    else values[name] = value.map((item, at) => build(nested, item, `${fieldPath(path, name)}[${at}]`, text, errors));
  }
  for (const [name, spec] of plan.expected) {
    if (input[name] !== undefined) continue;
    if (spec.required) errors.push({ field: fieldPath(path, name), message: 'is required' });
    else values[name] = spec.default;
  }
  if (plan.hasRules) applyRules(result, path, errors);
  return result;
}

function parse<T extends object>(dto: Dto<T>, input: unknown, text: boolean): T {
  const errors: FieldError[] = [];
  const result = build(dto, input, '', text, errors);
  if (errors.length > 0) throw Problem.ofFields(errors);
  return result;
}

/** Validates parsed JSON against a class and fills in its defaults. Nothing is coerced. */
export function parseDto<T extends object>(dto: Dto<T>, input: unknown): T {
  return parse(dto, input, false);
}

/** Like `parseDto`, but for sources in which numbers and booleans are written as text. */
export function parseTextDto<T extends object>(dto: Dto<T>, input: unknown): T {
  return parse(dto, input, true);
}
