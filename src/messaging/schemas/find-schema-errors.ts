import type { ErrorObject, ValidateFunction } from 'ajv';
import { isUtf8 } from 'node:buffer';
import type { FieldError } from '../../core/problem/problem.js';

export const MAX_SCHEMA_ERRORS = 20;
const LONGEST_TEXT = 200;

export const ofWholeBody = (message: string): FieldError[] => [{ field: '', message }];

const cut = (text: string): string => text.slice(0, LONGEST_TEXT).toWellFormed();

/** Ajv points at the object that lacks a property, or has one too many. A caller wants the property. */
function faultOf({ instancePath, params, message = 'is not valid' }: ErrorObject): FieldError {
  const { missingProperty, additionalProperty, unevaluatedProperty, allowedValues } = params as Record<string, unknown>;
  const name = missingProperty ?? additionalProperty ?? unevaluatedProperty;
  if (typeof name !== 'string')
    return {
      field: cut(instancePath),
      message: cut(allowedValues ? `must be one of ${JSON.stringify(allowedValues)}` : message),
    };
  const field = cut(`${instancePath}/${name.replaceAll('~', '~0').replaceAll('/', '~1')}`);
  return { field, message: missingProperty === undefined ? 'is not allowed' : 'is required' };
}

/** What is wrong with a body, each fault by its JSON pointer. */
export function findSchemaErrors(validate: ValidateFunction, content: Buffer): FieldError[] {
  try {
    if (!isUtf8(content)) return ofWholeBody('must be JSON in UTF-8');
    return validate(JSON.parse(content.toString()))
      ? []
      : (validate.errors ?? []).slice(0, MAX_SCHEMA_ERRORS).map(faultOf);
  } catch (error) {
    return ofWholeBody(error instanceof SyntaxError ? 'must be JSON' : 'nests too deeply to be checked');
  } finally {
    validate.errors = null;
  }
}
