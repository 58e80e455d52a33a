import {
  IsDefined,
  IsEmail,
  IsOptional,
  IsString,
  IsUUID,
  MaxLength,
  Validate,
  ValidateBy,
  ValidateIf,
  ValidatorConstraint,
} from 'class-validator';
import { expect, it } from 'vitest';
import { Field, Int, NestedList } from '../../dist/core/input/fields.js';
import { parseDto, parseTextDto } from '../../dist/core/input/parse-dto.js';

function dtoWith(fields) {
  class Dto {}
  for (const [name, decorators] of Object.entries(fields))
    for (const decorate of [decorators].flat()) decorate(Dto.prototype, name);
  return Dto;
}

const field = (...rules) => Field({}, { type: 'string' }, ...rules);

function detailOf(dto, input, parse = parseDto) {
  try {
    parse(dto, input);
    return 'valid';
  } catch (error) {
    return error.message;
  }
}

const sameAs = (other) =>
  ValidateBy(
    { name: 'sameAs', validator: { validate: (value, { object }) => value === object[other] } },
    { message: '$property must repeat it' },
  );

it.each([
  [[IsEmail()], 'a@example.com', 'a@', 'value must be an email.'],
  [[IsEmail({}, { message: 'Not $value' })], 'a@example.com', 'a@', 'value is invalid: Not a@.'],
  [[MaxLength(2)], 'ab', 'abc', 'value must be shorter than or equal to 2 characters.'],
  [[IsString({ each: true })], ['a', 'b'], ['a', 1], 'value is invalid: each value in value must be a string.'],
  [[IsOptional(), IsUUID()], null, 'a', 'value must be a UUID.'],
  [[ValidateIf(({ value }) => value !== 'none'), IsEmail()], 'none', 'some', 'value must be an email.'],
  [[sameAs('other')], 1, 2, 'value must repeat it.'],
  [[IsDefined()], 0, undefined, 'value should not be null or undefined.'],
])('applies the class-validator rules of case %#', (rules, good, bad, detail) => {
  const dto = dtoWith({ value: field(...rules), other: Int(1, 9, { default: 1 }) });
  const inputOf = (value) => (value === undefined ? {} : { value });
  expect({ ...parseDto(dto, inputOf(good)) }).toEqual({ value: good, other: 1 });
  expect(detailOf(dto, inputOf(bad))).toBe(detail);
});

it('skips the rules of an absent field, and names a nested field by its path', () => {
  const dto = dtoWith({ people: NestedList(dtoWith({ email: field(IsEmail()) }), 1, 5) });
  expect(detailOf(dto, { people: [{}, { email: 'a' }] })).toBe('people[1].email must be an email.');
});

it('applies an additional rule on a typed field to the converted value', () => {
  const isEven = ValidateBy(
    { name: 'even', validator: { validate: (n) => n % 2 === 0 } },
    { message: '$property is odd' },
  );
  const dto = dtoWith({ count: [Int(1, 9), isEven] });
  expect(['2', '3', '11'].map((count) => detailOf(dto, { count }, parseTextDto))).toEqual([
    'valid',
    'count is odd.',
    'count must be a whole number from 1 to 9.',
  ]);
});

it('refuses an asynchronous rule, which would otherwise accept any value', () => {
  class Slow {
    validate = async () => false;
  }
  ValidatorConstraint({ async: true })(Slow);
  expect(detailOf(dtoWith({ value: field(Validate(Slow)) }), { value: 1 })).toContain('asynchronous rule');
});
