import type { ErrorObject, ValidateFunction } from 'ajv';
import { isUtf8 } from 'node:buffer';
import type { FieldError } from '../../core/problem/problem.js';

export const MAX_SCHEMA_ERRORS = 20;
const MAX_TEXT_LENGTH = 200;

export const wholeBodyError = (message: string): FieldError[] => [{ field: '', message }];

const truncate = (text: string): string => text.slice(0, MAX_TEXT_LENGTH).toWellFormed();

/** For a missing or unexpected property, Ajv reports the parent object. This reports the property itself. */
function toFieldError({ instancePath, params, message = 'is not valid' }: ErrorObject): FieldError {
  const { missingProperty, additionalProperty, unevaluatedProperty, allowedValues } = params as Record<string, unknown>;
  const name = missingProperty ?? additionalProperty ?? unevaluatedProperty;
  if (typeof name !== 'string')
    return {
      field: truncate(instancePath),
      message: truncate(allowedValues ? `must be one of ${JSON.stringify(allowedValues)}` : message),
    };
  const field = truncate(`${instancePath}/${name.replaceAll('~', '~0').replaceAll('/', '~1')}`);
  return { field, message: missingProperty === undefined ? 'is not allowed' : 'is required' };
}

/** Returns a body's schema errors, each identified by its JSON pointer. */
export function findSchemaErrors(validate: ValidateFunction, content: Buffer): FieldError[] {
  try {
    if (!isUtf8(content)) return wholeBodyError('must be JSON in UTF-8');
    return validate(JSON.parse(content.toString()))
      ? []
      : (validate.errors ?? []).slice(0, MAX_SCHEMA_ERRORS).map(toFieldError);
  } catch (error) {
    return wholeBodyError(error instanceof SyntaxError ? 'must be JSON' : 'nests too deeply to be checked');
  } finally {
    validate.errors = null;
  }
}
