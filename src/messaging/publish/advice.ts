import { EXTRA_TEXT } from '../../core/input/parse-json.js';
import { type FieldError, Problem } from '../../core/problem/problem.js';
import { REQUEST_BODY } from '../../http/requests/request-parts.js';

const WRAP_IN_BODY = 'Put your data in "body", as in {"body": {"id": 7}}';

type Adviser = (fieldError: FieldError) => string | undefined;

const lacksBody = ({ field, message }: FieldError): boolean =>
  (/(^|\.)body$/.test(field) && message === 'is required') ||
  (/^(the top level|messages\[\d+\])$/.test(field) && message.startsWith('must be an object'));

const isNotAMessage = (fieldError: FieldError): boolean =>
  lacksBody(fieldError) || fieldError.message.startsWith('is unknown (') || fieldError.field === REQUEST_BODY;

export const forSingle: Adviser = (fieldError) => {
  if (fieldError.field === 'messages') return 'Send several messages to publish/batch.';
  const batch = fieldError.field === 'the top level' ? ' Send a list of messages to publish/batch.' : '';
  return isNotAMessage(fieldError) ? `${WRAP_IN_BODY}, or send it as it is to publish/raw.${batch}` : undefined;
};

export const forRequest: Adviser = (fieldError) => (isNotAMessage(fieldError) ? `${WRAP_IN_BODY}.` : undefined);

export const forBatch: Adviser = (fieldError) => {
  if (fieldError.field === REQUEST_BODY && fieldError.message.includes(EXTRA_TEXT))
    return 'For one message per line, send Content-Type: application/x-ndjson.';
  return fieldError.field.startsWith('messages[') && isNotAMessage(fieldError)
    ? `${WRAP_IN_BODY}, for each message.`
    : undefined;
};

/** Runs `read`. If it fails validation, adds a hint about what the caller most likely meant to do. */
export function withAdvice<T>(adviser: Adviser, read: () => T | Promise<T>): T | Promise<T> {
  const advise = (error: unknown): never => {
    const advice = error instanceof Problem && error.errors?.map(adviser).find(Boolean);
    throw advice ? new Problem(error.code, `${error.message} ${advice}`, { errors: error.errors }) : error;
  };
  try {
    const result = read();
    return result instanceof Promise ? result.catch(advise) : result;
  } catch (error) {
    return advise(error);
  }
}
