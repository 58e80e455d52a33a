/**
 * The current schema, typed for Kysely. Every row has a vhost, so gateways for different vhosts can share a database.
 */
export interface Tables {
  hopgate_schedules: ScheduleRow;
  hopgate_runs: RunRow;
  /** The watermark of each config-file schedule: the time up to which its ticks have been handled. */
  hopgate_file_schedules: { vhost: string; name: string; timing: string; covered_until: Date };
  hopgate_idempotency: {
    vhost: string;
    key: string;
    record: string | null;
    expires_at: Date;
    owner: string | null;
    locked_until: Date;
  };
  /** `queue` and `order_by` are JSON. A queue with no controls has no row. */
  hopgate_queue_controls: {
    vhost: string;
    queue: string;
    paused: boolean;
    rate_per_second: number | null;
    order_by: string | null;
    changed_at: Date;
  };
  /** `granted` is the result of the last reservation. It is stored only so that the statement can return it. */
  hopgate_rate_buckets: { vhost: string; key: string; full_at: Date; granted: number };
}

export interface ScheduleRow {
  id: string;
  vhost: string;
  name: string;
  /** A key that is equal for two versions of a schedule if they are due at the same times. */
  timing: string;
  /** JSON. It is stored as text, because jsonb rejects some characters that a name can contain. */
  definition: string;
  /** The message's original JSON text. */
  message: string;
  /** JSON: the caller whose limits apply to the runs. Null in rows that were saved before this column was added. */
  saved_by: string | null;
  once: boolean;
  paused: boolean;
  /**
   * Set if the schedule was cancelled after its publish had started. Its name is free for reuse, and the row stays only
   * to complete that publish.
   */
  deleted: boolean;
  /** The tick to fire next. */
  due_at: Date | null;
  /** When a replica should next claim the schedule: at its due time, when its claim expires, or at the next retry. */
  try_at: Date | null;
  claim: string | null;
  /** Whether the tick's message may have been published already. */
  unsure: boolean;
  /** How many runs have published a message, or may have. */
  sent: number;
  failures: number;
  /** Why the last attempt failed: the problem's code, a space, and the problem's detail. */
  trouble: string | null;
  finished_at: Date | null;
}

export interface RunRow {
  vhost: string;
  schedule_id: string;
  message_id: string;
  due_at: Date;
  published_at: Date | null;
  status: string;
  /** The queue that the status refers to. Null until the message has been consumed. */
  queue: string | null;
  attempts: number;
  detail: string | null;
  changed_at: Date;
}
