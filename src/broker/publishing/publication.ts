import type { Outgoing } from '../../core/message/amqp-message.js';
import type { Problem } from '../../core/problem/problem.js';

const EMPTY_BODY = Buffer.alloc(0);

/** The outcome of publishing a message. A problem always has `published` set. */
export type Verdict = 'routed' | 'unroutable' | Problem;

export interface Sender {
  /** The account whose share of the in-flight budget the messages use. */
  readonly account: string;
  /** Whether to send the messages even if the budget is full. */
  readonly pastBudget?: boolean;
}

/** The call that a publication is part of. */
export interface PublishCall {
  readonly sender: Sender;
  /** A message that is still unsent at this time is refused. This and `deadline` use the `performance.now()` clock. */
  readonly sendBy: number;
  readonly deadline: number;
  onAnswer(verdict: Verdict): void;
  onRelease(publication: Publication): void;
}

/** One message, from its admission to the budget until the broker has finished with it. */
export class Publication {
  verdict?: Verdict;
  /** Whether the broker has returned it as unroutable. */
  returned = false;
  /** When the message was sent, on `LaneContext.clock`. */
  sentAt = 0;
  /** Called after the verdict, for a sender that must wait for this one message. */
  onAnswered?: () => void;
  private released = false;

  constructor(
    public message: Outgoing,
    readonly bytes: number,
    readonly call: PublishCall,
  ) {}

  /** Reports the verdict to the caller. Later calls have no effect. */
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

  /** Frees the budget and the body of a message whose confirm may still arrive. */
  abandon(): void {
    if (!this.released) this.message = { ...this.message, content: EMPTY_BODY, properties: {} };
    this.release();
  }
}

/** Fails publications that were never sent, with `published: 'no'`. */
export function refuse(publications: readonly Publication[], problem: Problem): void {
  if (publications.length === 0) return;
  const notPublished = problem.published === 'no' ? problem : problem.withPublished('no');
  for (const publication of publications) {
    publication.release();
    publication.answer(notPublished);
  }
}
