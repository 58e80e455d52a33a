import { applyDecorators } from '@nestjs/common';
import { ApiProperty, type ApiPropertyOptions } from '@nestjs/swagger';
import { isRecord } from './parse-json.js';

export type Dto<T extends object = object> = new () => T;

export interface FieldOptions {
  description?: string;
  example?: unknown;
  default?: unknown;
  required?: boolean;
}

export interface FieldSpec extends FieldOptions {
  /** Converts the field from its text form in a query string or an environment variable. */
  fromText?: (text: string) => unknown;
  check?: Check;
  /** Whether the field may be repeated as a query parameter. */
  repeatable?: boolean;
  /** The class of the value, or of each item if the value is an array. */
  nested?: Dto;
}

/** Returns an error message that will follow the field's name, or undefined if the value is valid. */
export type Check = (value: unknown) => string | undefined;

/** The schema for any JSON value. OpenAPI 3.0 has no type for that. */
export const ANY_JSON = {
  anyOf: [
    { type: 'object', additionalProperties: true, nullable: true },
    { type: 'array', items: {} },
    { type: 'string' },
    { type: 'number' },
    { type: 'boolean' },
  ],
};

const declared = new Map<object, Map<string, FieldSpec>>();

/** Returns the fields of a class, with inherited fields first. */
export function fieldsOf(dto: object): Map<string, FieldSpec> {
  const parent = Object.getPrototypeOf(dto) as object | null;
  return new Map([...(parent ? fieldsOf(parent) : []), ...(declared.get(dto) ?? [])]);
}

/**
 * Declares a field once for parsing, validation and OpenAPI, so that the three cannot drift apart.
 * @param rules any synchronous class-validator decorators
 */
export function Field(spec: FieldSpec, schema: object, ...rules: PropertyDecorator[]): PropertyDecorator {
  const { description, example, required = false } = spec;
  const register: PropertyDecorator = ({ constructor }, name) => {
    declared.set(constructor, (declared.get(constructor) ?? new Map<string, FieldSpec>()).set(String(name), spec));
  };
  const documented = { description, example, default: spec.default, required, ...schema } as ApiPropertyOptions;
  return applyDecorators(register, ApiProperty(documented), ...rules);
}

function isIntIn(value: unknown, minimum: number, maximum: number): boolean {
  return Number.isInteger(value) && (value as number) >= minimum && (value as number) <= maximum;
}

export function Int(minimum: number, maximum: number, options: FieldOptions = {}): PropertyDecorator {
  const check: Check = (value) =>
    isIntIn(value, minimum, maximum) ? undefined : `must be a whole number from ${minimum} to ${maximum}`;
  const fromText = (text: string): unknown => (/^-?\d+$/.test(text) ? Number(text) : text);
  const schema = { type: 'integer', minimum, maximum };
  return Field({ ...options, fromText, check }, schema);
}

export function Bool(options: FieldOptions = {}): PropertyDecorator {
  // A parameter with no value, such as `?ifEmpty`, means true.
  const fromText = (text: string): unknown =>
    /^(true|1|)$/i.test(text) ? true : /^(false|0)$/i.test(text) ? false : text;
  const check: Check = (value) => (typeof value === 'boolean' ? undefined : 'must be true or false');
  return Field({ ...options, fromText, check }, { type: 'boolean' });
}

export function OneOf(
  values: readonly string[],
  options: FieldOptions & Pick<FieldSpec, 'fromText'> = {},
): PropertyDecorator {
  const check: Check = (value) =>
    values.includes(value as string) ? undefined : `must be one of ${values.join(', ')}`;
  return Field({ ...options, check }, { type: 'string', enum: values });
}

export type TextCheck = (text: string) => string | undefined;

function checkText(value: unknown, check?: TextCheck): string | undefined {
  if (typeof value !== 'string') return 'must be a string';
  return value.isWellFormed() ? check?.(value) : 'contains an unpaired surrogate, which UTF-8 cannot encode';
}

export function Text(check: TextCheck | undefined, options: FieldOptions = {}): PropertyDecorator {
  return Field({ ...options, check: (value) => checkText(value, check) }, { type: 'string' });
}

function checkList(min: number, max: number, checkItems?: (items: unknown[]) => string | undefined): Check {
  return (items) =>
    Array.isArray(items) && items.length >= min && items.length <= max
      ? checkItems?.(items)
      : `must be an array of ${min} to ${max} items`;
}

function checkTexts(items: unknown[], check: TextCheck): string | undefined {
  const index = items.findIndex((item) => checkText(item, check) !== undefined);
  return index < 0 ? undefined : `item ${index} ${checkText(items[index], check)}`;
}

/** Declares a config file field that accepts one string or a list of up to `max`. Both are parsed as a list. */
export function TextOrList(check: TextCheck, max: number): PropertyDecorator {
  const checkEither: Check = (items) => {
    if (!Array.isArray(items) || items.length === 0 || items.length > max)
      return `must be one value, or a list of 1 to ${max}`;
    return items.length === 1 ? checkText(items[0], check) : checkTexts(items, check);
  };
  return Field({ repeatable: true, check: checkEither }, { type: 'array', items: { type: 'string' } });
}

export function TextList(check: TextCheck, min: number, max: number, options: FieldOptions = {}): PropertyDecorator {
  const checkItems = checkList(min, max, (items) => checkTexts(items, check));
  const schema = { type: 'array', items: { type: 'string' }, minItems: min, maxItems: max };
  return Field({ ...options, repeatable: true, check: checkItems }, schema);
}

export function IntList(minimum: number, maximum: number, maxCount: number): PropertyDecorator {
  const check = checkList(1, maxCount, (items) =>
    items.every((item) => isIntIn(item, minimum, maximum))
      ? undefined
      : `must contain whole numbers from ${minimum} to ${maximum}`,
  );
  const schema = { type: 'array', items: { type: 'integer', minimum, maximum }, minItems: 1, maxItems: maxCount };
  return Field({ repeatable: true, check }, schema);
}

export function Nested(nested: Dto, options: FieldOptions = {}): PropertyDecorator {
  const check: Check = (value) => (isRecord(value) ? undefined : 'must be an object');
  return Field({ ...options, nested, check }, { type: nested });
}

export function NestedList(nested: Dto, min: number, max: number, options: FieldOptions = {}): PropertyDecorator {
  return Field({ ...options, nested, check: checkList(min, max) }, { type: [nested] });
}
