/** The newest schema, as Kysely sees it. Every row belongs to a vhost, so gateways of several can share a database. */
export interface Tables {
  hopgate_schedules: ScheduleRow;
  hopgate_runs: RunRow;
  /** Up to which tick a schedule of the config file has been dealt with. */
  hopgate_file_schedules: { vhost: string; name: string; timing: string; covered_until: Date };
  hopgate_idempotency: {
    vhost: string;
    key: string;
    record: string | null;
    expires_at: Date;
    owner: string | null;
    locked_until: Date;
  };
}

export interface ScheduleRow {
  id: string;
  vhost: string;
  name: string;
  /** The same for two versions that come due at the same times. */
  timing: string;
  /** JSON. It is kept as text, since jsonb cannot hold every name. */
  definition: string;
  /** JSON, as it was spelled. */
  message: string;
  /** JSON: the caller whose limits its runs count against. It is null in rows that were saved before this column. */
  saved_by: string | null;
  once: boolean;
  paused: boolean;
  /** Cancelled too late. It has no name any more, and stays only until its message is known to be published. */
  deleted: boolean;
  /** The tick to fire next. */
  due_at: Date | null;
  /** When a replica should next take it up: its due time, the end of a claim, or the next try. */
  try_at: Date | null;
  claim: string | null;
  /** Whether the tick's message may have been published already. */
  unsure: boolean;
  /** How many runs have published a message, or may have. */
  sent: number;
  failures: number;
  /** Why the last try failed: a problem's code, a space and its detail. */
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
  /** Where the status comes from, once the message has been consumed. */
  queue: string | null;
  attempts: number;
  detail: string | null;
  changed_at: Date;
}
