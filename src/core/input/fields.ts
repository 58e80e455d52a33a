import { applyDecorators } from '@nestjs/common';
import { ApiProperty, type ApiPropertyOptions } from '@nestjs/swagger';
import { ArrayMaxSize, ArrayMinSize, IsArray, IsBoolean, IsIn, IsInt, Max, Min, ValidateBy } from 'class-validator';
import { isRecord } from './parse-json.js';

export type Dto<T extends object = object> = new () => T;

export interface FieldOptions {
  description?: string;
  example?: unknown;
  default?: unknown;
  required?: boolean;
}

export interface FieldSpec extends FieldOptions {
  /** Converts the field as it is written in a query string or the environment. */
  fromText?: (text: string) => unknown;
  /** A query parameter that may be given several times. */
  repeatable?: boolean;
  /** The class of the value, or of each item if the value is an array. */
  nested?: Dto;
}

/** Says what is wrong with a value, to follow the field's name, or nothing if it is good. */
export type Check = (value: unknown) => string | undefined;

/** Any JSON value. OpenAPI 3.0 has no word for that. */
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

/** The fields of a class, inherited ones first. */
export function fieldsOf(dto: object): Map<string, FieldSpec> {
  const parent = Object.getPrototypeOf(dto) as object | null;
  return new Map([...(parent ? fieldsOf(parent) : []), ...(declared.get(dto) ?? [])]);
}

/** Declares a field once for parsing, validation and OpenAPI, so that the three cannot drift apart. */
export function Field(spec: FieldSpec, schema: object, ...rules: PropertyDecorator[]): PropertyDecorator {
  const { description, example, required = false } = spec;
  const register: PropertyDecorator = ({ constructor }, name) => {
    declared.set(constructor, (declared.get(constructor) ?? new Map<string, FieldSpec>()).set(String(name), spec));
  };
  const documented = { description, example, default: spec.default, required, ...schema } as ApiPropertyOptions;
  return applyDecorators(register, ApiProperty(documented), ...rules);
}

export function Satisfies(check: Check): PropertyDecorator {
  return ValidateBy(
    { name: 'satisfies', validator: { validate: (value: unknown) => check(value) === undefined } },
    { message: ({ value }) => check(value) ?? '' },
  );
}

export function Int(minimum: number, maximum: number, options: FieldOptions = {}): PropertyDecorator {
  const rule = { message: `must be a whole number from ${minimum} to ${maximum}` };
  const fromText = (text: string): unknown => (/^-?\d+$/.test(text) ? Number(text) : text);
  const schema = { type: 'integer', minimum, maximum };
  return Field({ ...options, fromText }, schema, IsInt(rule), Min(minimum, rule), Max(maximum, rule));
}

export function Bool(options: FieldOptions = {}): PropertyDecorator {
  // A bare `?ifEmpty` means true.
  const fromText = (text: string): unknown =>
    /^(true|1|)$/i.test(text) ? true : /^(false|0)$/i.test(text) ? false : text;
  return Field({ ...options, fromText }, { type: 'boolean' }, IsBoolean({ message: 'must be true or false' }));
}

export function OneOf(values: readonly string[], options: FieldOptions = {}): PropertyDecorator {
  const message = `must be one of ${values.join(', ')}`;
  return Field(options, { type: 'string', enum: values }, IsIn(values, { message }));
}

export type TextCheck = (text: string) => string | undefined;

function checkText(value: unknown, check?: TextCheck): string | undefined {
  if (typeof value !== 'string') return 'must be a string';
  return value.isWellFormed() ? check?.(value) : 'holds half of a surrogate pair, which UTF-8 cannot carry';
}

export function Text(check: TextCheck | undefined, options: FieldOptions = {}): PropertyDecorator {
  return Field(
    options,
    { type: 'string' },
    Satisfies((value) => checkText(value, check)),
  );
}

function listRules(min: number, max: number): PropertyDecorator[] {
  const rule = { message: `must be an array of ${min} to ${max} items` };
  return [IsArray(rule), ArrayMinSize(min, rule), ArrayMaxSize(max, rule)];
}

function checkTexts(items: unknown[], check: TextCheck): string | undefined {
  const index = items.findIndex((item) => checkText(item, check) !== undefined);
  return index < 0 ? undefined : `item ${index} ${checkText(items[index], check)}`;
}

/** For the config file: one string, or a list of up to `max`. Either is read as a list. */
export function TextOrList(check: TextCheck, max: number): PropertyDecorator {
  const checkEither: Check = (items) => {
    if (!Array.isArray(items) || items.length === 0 || items.length > max)
      return `must be one value, or a list of 1 to ${max}`;
    return items.length === 1 ? checkText(items[0], check) : checkTexts(items, check);
  };
  return Field({ repeatable: true }, { type: 'array', items: { type: 'string' } }, Satisfies(checkEither));
}

export function TextList(check: TextCheck, min: number, max: number, options: FieldOptions = {}): PropertyDecorator {
  const checkItems: Check = (items) => (Array.isArray(items) ? checkTexts(items, check) : undefined);
  const schema = { type: 'array', items: { type: 'string' }, minItems: min, maxItems: max };
  return Field({ ...options, repeatable: true }, schema, ...listRules(min, max), Satisfies(checkItems));
}

export function IntList(minimum: number, maximum: number, mostItems: number): PropertyDecorator {
  const fits = (item: unknown): boolean => Number.isInteger(item) && Number(item) >= minimum && Number(item) <= maximum;
  const checkItems: Check = (items) =>
    !Array.isArray(items) || items.every(fits) ? undefined : `must hold whole numbers from ${minimum} to ${maximum}`;
  const schema = { type: 'array', items: { type: 'integer', minimum, maximum }, minItems: 1, maxItems: mostItems };
  return Field({ repeatable: true }, schema, ...listRules(1, mostItems), Satisfies(checkItems));
}

export function Nested(nested: Dto, options: FieldOptions = {}): PropertyDecorator {
  const check: Check = (value) => (isRecord(value) ? undefined : 'must be an object');
  return Field({ ...options, nested }, { type: nested }, Satisfies(check));
}

export function NestedList(nested: Dto, min: number, max: number, options: FieldOptions = {}): PropertyDecorator {
  return Field({ ...options, nested }, { type: [nested] }, ...listRules(min, max));
}
