import { Problem } from '../../core/problem/problem.js';
import { slowTargetOf } from './slow-target.js';

export function brokerUnavailable(cause = 'The gateway has no connection to the broker'): Problem {
  return new Problem('broker-unavailable', `${cause}. Try again shortly.`);
}

export function brokerBlocked(reason: string): Problem {
  return new Problem(
    'broker-blocked',
    `The broker has an alarm (${reason}) and is not accepting messages. Try again once consumers or an operator have cleared it.`,
  );
}

/** The reason that the broker gave for closing a channel or a connection. */
export class BrokerRefusal {
  readonly code: number;
  /** The broker's error text, which the broker truncates at 255 bytes. */
  readonly text: string;

  /**
   * Whether the connection closed because of something that no validation caught. Either the broker crashed on a call
   * or a message and gave no explanation, or it sent a message that the gateway cannot decode.
   */
  readonly crash: boolean;

  private readonly isDelete: boolean;

  constructor(error: Error & { code?: unknown; classId?: number; methodId?: number }) {
    // The AMQP class and method IDs of exchange.delete and queue.delete.
    this.isDelete = ['40.20', '50.40'].includes(`${error.classId}.${error.methodId}`);
    this.code = typeof error.code === 'number' ? error.code : 0;
    this.text = /with message "(?:[A-Z_]+ - )?(.*)"$/s.exec(error.message)?.[1] ?? error.message;
    this.crash =
      (this.code === 541 && this.text === 'INTERNAL_ERROR') ||
      /^(Frame size \d+ exceeds|A header has the unknown AMQP type)/.test(error.message);
  }

  /** The name of the configured broker limit that was reached, if any. */
  get limit(): string | undefined {
    if (this.text.startsWith('number of channels opened for user')) return "the broker user's max-channels";
    if (this.text.startsWith('number of channels opened on node')) return "the broker's channel_max_per_node";
    // A long queue or exchange name truncates the following texts, so their endings cannot be relied on.
    if (this.code !== 406) return undefined;
    if (this.text.includes('queue limit in cluster')) return "the broker's cluster_queue_limit";
    if (this.text.startsWith('cannot declare queue')) return "the vhost's max-queues";
    return this.text.startsWith('cannot declare exchange') ? "the broker's cluster_exchange_limit" : undefined;
  }

  /** The broker's consumer timeout, if the channel was closed for exceeding it. */
  get consumerTimeoutMs(): number | undefined {
    const ms = /^delivery acknowledgement .* Timeout value used: (\d+) ms/.exec(this.text)?.[1];
    return ms === undefined ? undefined : Number(ms);
  }

  /** The broker's `max_message_size`, if a message was refused for exceeding it. */
  get sizeLimit(): number | undefined {
    const limit = /^message size \d+ is larger than (?:configured )?max size (\d+)/.exec(this.text)?.[1];
    return limit === undefined ? undefined : Number(limit);
  }

  /** The consumer or declaration argument that the queue's type does not support. */
  get refusedArgument(): string | undefined {
    return /^invalid arg '(.*?)'/.exec(this.text)?.[1];
  }

  /** Whether the node's copy of a stream is not running yet, which happens while the node starts. */
  get streamNotRunning(): boolean {
    return this.text.includes('does not have a running replica');
  }

  /** Whether a topic permission refused one routing key, as opposed to the whole exchange. */
  get concernsRoutingKey(): boolean {
    return this.code === 403 && /^(write )?access to topic/.test(this.text);
  }

  toProblem(): Problem {
    const { code, text, sizeLimit, limit } = this;
    const problem = (kind: Problem['code'], advice: string): Problem =>
      new Problem(kind, `The broker says: ${text}. ${advice}`, { cause: this });
    if (sizeLimit !== undefined) return tooLargeForBroker(sizeLimit);
    if (limit !== undefined) return problem('overloaded', `Try again when less is in use, or raise ${limit}.`);
    if (code === 404 && text.startsWith('no exchange')) {
      return problem('exchange-not-found', 'Declare it with PUT /v1/exchanges/{name}.');
    }
    if (code === 404 && text.startsWith('no queue')) {
      return problem('queue-not-found', 'Declare it with PUT /v1/queues/{name}.');
    }
    if (code === 405 || (code === 403 && text.endsWith('in exclusive use'))) {
      return problem('queue-locked', 'Another client has exclusive use of the queue.');
    }
    if (code === 403) return problem('forbidden', "Check the name and the permissions of the gateway's broker user.");
    if (code === 406 && text.startsWith('inequivalent arg')) {
      return problem('topology-conflict', 'Declare it with its current settings, or delete it first.');
    }
    if (code === 406 && this.isDelete) return problem('topology-conflict', 'It was not deleted.');
    if (code === 540) return problem('wrong-queue-type', 'This type of queue does not support the request.');
    if (code === 541 && text.includes('transient_nonexcl_queues'))
      return new Problem(
        'invalid-request',
        'This broker does not allow non-durable queues. Leave out "durable": false.',
        {
          cause: this,
        },
      );
    const invalid = (code === 406 && !text.startsWith('delivery acknowledgement')) || code === 503;
    if (invalid || (code === 541 && /deprecated/i.test(text))) return problem('invalid-request', 'Change the request.');
    // Any other 404 is for a queue whose node is down. The queue still exists and will recover.
    return problem('broker-unavailable', 'Try again shortly.');
  }
}

export function tooLargeForBroker(limit: number): Problem {
  return new Problem(
    'too-large',
    `The body is over the broker's max_message_size of ${limit} bytes. Send a smaller one.`,
  );
}

export function connectionLost(refusal?: BrokerRefusal): Problem {
  const { code, message } = brokerUnavailable('The connection to the broker was lost');
  return new Problem(code, message, { cause: refusal?.crash ? refusal : undefined });
}

/** Returns the broker's refusal that caused a problem, if there is one. */
export function refusalBehind(error: unknown): BrokerRefusal | undefined {
  return error instanceof Problem && error.cause instanceof BrokerRefusal ? error.cause : undefined;
}

/** Whether the broker crashed, which happens for some arguments and messages that it does not validate. */
export function crashedBroker(error: unknown): boolean {
  const refusal = refusalBehind(error);
  return refusal !== undefined && (refusal.crash || (refusal.code === 541 && (error as Problem).transient));
}

export function reachedLimit(error: unknown): boolean {
  return refusalBehind(error)?.limit !== undefined;
}

export function hasCode(error: unknown, code: Problem['code']): boolean {
  return error instanceof Problem && error.code === code;
}

/** Whether a publish failed for a reason that is unrelated to its message or target. */
export function stopsAllPublishing(error: unknown): boolean {
  if (slowTargetOf(error)) return false;
  return (['broker-unavailable', 'broker-blocked', 'overloaded'] as const).some((code) => hasCode(error, code));
}
