import type { Outgoing } from '../../core/message/amqp-message.js';
import type { Problem } from '../../core/problem/problem.js';

const NOTHING = Buffer.alloc(0);

/** What became of a message. A problem always has `published`. */
export type Verdict = 'routed' | 'unroutable' | Problem;

export interface Sender {
  /** Whose share of the in-flight budget the messages use. */
  readonly account: string;
  /** Sends them even if the budget is full. */
  readonly pastBudget?: boolean;
}

/** The call that a publication is part of. */
export interface PublishCall {
  readonly sender: Sender;
  /** On the `performance.now()` clock, as is `deadline`. A message that is not sent by then is refused. */
  readonly sendBy: number;
  readonly deadline: number;
  onAnswer(verdict: Verdict): void;
  onRelease(publication: Publication): void;
}

/** One message, from its admission until the broker has dealt with it. */
export class Publication {
  verdict?: Verdict;
  /** Whether the broker has returned it as unroutable. */
  returned = false;
  /** On the lanes' clock. */
  sentAt = 0;
  /** Called after the verdict, for a sender that must wait for this one message. */
  onAnswered?: () => void;
  private released = false;

  constructor(
    public message: Outgoing,
    readonly bytes: number,
    readonly call: PublishCall,
  ) {}

  /** Gives the caller its verdict. Only the first call counts. */
  answer(verdict: Verdict): void {
    if (this.verdict !== undefined) return;
    this.verdict = verdict;
    this.call.onAnswer(verdict);
    this.onAnswered?.();
  }

  /** Frees the message's share of the in-flight budget. */
  release(): void {
    if (this.released) return;
    this.released = true;
    this.call.onRelease(this);
  }

  /** Frees the budget and the body of a message whose confirm may still come. */
  abandon(): void {
    if (!this.released) this.message = { ...this.message, content: NOTHING, properties: {} };
    this.release();
  }
}

/** For publications that were never sent. */
export function refuse(publications: readonly Publication[], problem: Problem): void {
  if (publications.length === 0) return;
  const no = problem.published === 'no' ? problem : problem.withPublished('no');
  for (const publication of publications) {
    publication.release();
    publication.answer(no);
  }
}
