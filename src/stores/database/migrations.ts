/** The statements of each version of the schema. A version that has been released must never change. */
export const MIGRATIONS: Record<string, string[]> = {
  '0001-schedules': [
    `create table hopgate_schedules (
      id text collate "C" primary key,
      vhost text collate "C" not null,
      name text collate "C" not null,
      timing text not null,
      definition text not null,
      message text not null,
      once boolean not null,
      paused boolean not null,
      deleted boolean not null default false,
      due_at timestamptz,
      try_at timestamptz,
      claim text,
      unsure boolean not null default false,
      sent integer not null default 0,
      failures integer not null default 0,
      trouble text,
      finished_at timestamptz
    )`,
    'create unique index hopgate_schedules_name on hopgate_schedules (vhost, name) where not deleted',
    'create index hopgate_schedules_try on hopgate_schedules (vhost, try_at) where try_at is not null and not paused',
    'create index hopgate_schedules_failing on hopgate_schedules (vhost, due_at) where failures > 0',
    'create index hopgate_schedules_finished on hopgate_schedules (vhost, finished_at) where finished_at is not null',
    `create table hopgate_runs (
      vhost text collate "C" not null,
      schedule_id text collate "C" not null,
      due_at timestamptz not null,
      message_id text collate "C" not null,
      published_at timestamptz,
      status text not null,
      queue text,
      attempts integer not null,
      detail text,
      changed_at timestamptz not null,
      primary key (vhost, schedule_id, due_at, message_id)
    )`,
    'create index hopgate_runs_age on hopgate_runs (vhost, changed_at)',
    `create table hopgate_file_schedules (
      vhost text not null,
      name text not null,
      timing text not null,
      covered_until timestamptz not null,
      primary key (vhost, name)
    )`,
  ],
  '0002-idempotency': [
    `create table hopgate_idempotency (
      vhost text collate "C" not null,
      key text collate "C" not null,
      record text,
      expires_at timestamptz not null,
      owner text,
      locked_until timestamptz not null,
      primary key (vhost, key)
    )`,
    'create index hopgate_idempotency_age on hopgate_idempotency (expires_at)',
  ],
  '0003-schedule-owners': ['alter table hopgate_schedules add column saved_by text'],
  '0004-queue-controls': [
    // The text columns hold JSON in ASCII, because PostgreSQL cannot store every character that a name can contain.
    `create table hopgate_queue_controls (
      vhost text collate "C" not null,
      queue text collate "C" not null,
      paused boolean not null,
      rate_per_second float8,
      order_by text,
      changed_at timestamptz not null,
      primary key (vhost, queue)
    )`,
    // A bucket changes with every delivery, and losing one in a crash only allows one more burst.
    `create unlogged table hopgate_rate_buckets (
      vhost text collate "C" not null,
      key text collate "C" not null,
      full_at timestamptz not null,
      granted integer not null,
      primary key (vhost, key)
    )`,
  ],
};
