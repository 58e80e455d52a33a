/* The peer messages with which a queue's owner lends messages to the replicas that have its pulls. */
import { encodeProperties, readProperties } from '../../../../broker/connections/message-frames.js';
import type { Outcome, RetryInPlace } from '../../../../broker/consuming/delivery.js';
import type { Incoming } from '../../../../core/message/amqp-message.js';
import { Problem, type ProblemCode } from '../../../../core/problem/problem.js';
import type { PullOptions } from '../../pull/pull.js';

export const BORROW = 'order-borrow';
export const SETTLE = 'order-settle';
export const AUDIT = 'order-audit';

/** One pull that is waiting on the borrower. */
export interface Want extends Pick<PullOptions, 'max' | 'maxBytes' | 'isMove' | 'isKeyed'> {
  waitedMs: number;
  isLastTry: boolean;
}

/** The owner answers as soon as it can serve one of the pulls, or after `waitMs`. */
export interface BorrowRequest {
  queue: string;
  from: string;
  /** Unique on the borrower. */
  number: number;
  waitMs: number;
  wants: Want[];
}

export interface Loan {
  id: string;
  /** The index of the pull in `wants`. */
  want: number;
  message: Incoming;
}

export interface Loans {
  loans: Loan[];
  /** Null if there is no limit. */
  longestHoldMs: number | null;
}

/** An entry with no outcome only asks whether the loan is still valid. The answer lists the loans that are not. */
export interface Settlement {
  id: string;
  outcome?: Outcome;
  retry?: RetryInPlace;
}

/** The borrower's answer to an audit. */
export interface Holdings {
  ids: string[];
  /** The numbers of the requests whose answers may still be on their way. */
  awaited: number[];
}

export type MaybeProblem<Answer> = Answer | { problem: { code: ProblemCode; detail: string } };

/** A handler that throws sends no answer, so the other replica would wait for its timeout. */
export async function answerOrProblem<Answer>(work: () => Promise<Answer>): Promise<MaybeProblem<Answer>> {
  try {
    return await work();
  } catch (error) {
    if (!(error instanceof Problem)) throw error;
    return { problem: { code: error.code, detail: error.message } };
  }
}

export function throwIfProblem<Answer extends object>(answer: MaybeProblem<Answer>): Answer {
  if ('problem' in answer) throw new Problem(answer.problem.code, answer.problem.detail);
  return answer;
}

type Envelope = Omit<Loan, 'message'> & Pick<Incoming, 'fields' | 'deliveryCount'> & { sizes: [number, number] };

/** The format is one line of JSON, followed by each message's properties and body as AMQP encodes them. */
export function encodeLoans({ loans, longestHoldMs }: Loans): Buffer {
  const parts: Buffer[] = [];
  const envelopes = loans.map(({ id, want, message: { fields, properties, content, deliveryCount } }): Envelope => {
    const { exchange, routingKey, redelivered, deliveryTag } = fields;
    const encoded = encodeProperties(properties);
    parts.push(encoded, content);
    const sizes: Envelope['sizes'] = [encoded.length, content.length];
    return { id, want, fields: { exchange, routingKey, redelivered, deliveryTag }, deliveryCount, sizes };
  });
  return Buffer.concat([Buffer.from(`${JSON.stringify({ envelopes, longestHoldMs })}\n`), ...parts]);
}

export function decodeLoans(bytes: Buffer): Loans {
  let end = bytes.indexOf('\n') + 1;
  const head = JSON.parse(bytes.toString('utf8', 0, end)) as Omit<Loans, 'loans'> & { envelopes: Envelope[] };
  const loans = head.envelopes.map(({ id, want, fields, deliveryCount, sizes: [propertyBytes, bodyBytes] }) => {
    const properties = readProperties(bytes, end);
    end += propertyBytes + bodyBytes;
    // The body is copied, because a view would keep the whole answer in memory.
    const content = Buffer.from(bytes.subarray(end - bodyBytes, end));
    return { id, want, message: { fields, properties, content, deliveryCount } };
  });
  return { loans, longestHoldMs: head.longestHoldMs };
}
