import { EXTRA_TEXT } from '../../core/input/parse-json.js';
import { type FieldError, Problem } from '../../core/problem/problem.js';
import { REQUEST_BODY } from '../../http/requests/request-parts.js';

const WRAP = 'Put your data in "body", as in {"body": {"id": 7}}';

type Adviser = (fault: FieldError) => string | undefined;

const lacksBody = ({ field, message }: FieldError): boolean =>
  (/(^|\.)body$/.test(field) && message === 'is required') ||
  (/^(the top level|messages\[\d+\])$/.test(field) && message.startsWith('must be an object'));

const isNotAMessage = (fault: FieldError): boolean =>
  lacksBody(fault) || fault.message.startsWith('is unknown (') || fault.field === REQUEST_BODY;

export const forSingle: Adviser = (fault) => {
  if (fault.field === 'messages') return 'Send several messages to publish/batch.';
  const batch = fault.field === 'the top level' ? ' A list of messages goes to publish/batch.' : '';
  return isNotAMessage(fault) ? `${WRAP}, or send it as it is to publish/raw.${batch}` : undefined;
};

export const forRequest: Adviser = (fault) => (isNotAMessage(fault) ? `${WRAP}.` : undefined);

export const forBatch: Adviser = (fault) => {
  if (fault.field === REQUEST_BODY && fault.message.includes(EXTRA_TEXT))
    return 'For one message a line, send Content-Type: application/x-ndjson.';
  return fault.field.startsWith('messages[') && isNotAMessage(fault) ? `${WRAP}, for each message.` : undefined;
};

/** Adds to a refusal what the caller most likely meant to do. */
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
