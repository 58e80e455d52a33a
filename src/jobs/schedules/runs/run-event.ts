export const RUN_STATUSES = [
  'published',
  'missed',
  'unroutable',
  'running',
  'completed',
  'retrying',
  'failed',
] as const;
export type RunStatus = (typeof RUN_STATUSES)[number];

export const FINAL_STATUSES: readonly RunStatus[] = ['missed', 'unroutable', 'completed', 'failed'];

/** Times are in ms since the epoch. */
export interface RunKey {
  scheduleId: string;
  dueAt: number;
  messageId: string;
}

/** A change in a run's status. Events can come from any replica, in any order. */
export interface RunEvent extends RunKey {
  at: number;
  status: RunStatus;
  /** Set if the event concerns the message's delivery from a queue. */
  queue?: string;
  detail?: string;
}

/** Returns the header value that links a scheduled message to its run. */
export const runLabel = ({ dueAt, scheduleId }: RunKey): string => `${dueAt} ${scheduleId}`;

/** Returns undefined for a malformed label, which is possible because any AMQP client can set the header. */
export function readLabel(label: string): Omit<RunKey, 'messageId'> | undefined {
  const [, dueAt, scheduleId] = /^(\d{1,14}) (\P{Cc}{1,100})$/u.exec(label) ?? [];
  return scheduleId === undefined ? undefined : { scheduleId, dueAt: Number(dueAt) };
}
