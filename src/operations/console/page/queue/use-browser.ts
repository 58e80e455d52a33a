import { useRef, useState } from 'preact/hooks';
import { gateway, hasCode, type PeekedDelivery } from '../api/connection.js';

export const MAX_SHOWN = 100;

export interface Row {
  id: number;
  message: PeekedDelivery;
  isTicked?: boolean;
  /** What became of a message that has left the queue. */
  fate?: string;
}

/** The messages that were peeked at in one queue. */
export interface Browser {
  queue: string;
  /** Undefined until the first peek. */
  rows?: Row[];
  /** The id that the rows were searched for. It is empty if they are the first messages. */
  messageId: string;
  /** Peeks, and drops the rows whose message is gone. */
  search(messageId: string): Promise<void>;
  /** Peeks again, and keeps each row in its place. */
  update(): Promise<void>;
  /** When the last peek ended, or Infinity while one is running. */
  idleSince(): number;
  change(rows: Row[], change: Partial<Row>): void;
}

let nextId = 0;

export const present = (rows: Row[] = []): Row[] => rows.filter(({ fate }) => !fate);

export const fingerprintsOf = (rows: Row[]): string[] => rows.map(({ message }) => message.fingerprint ?? '');

/** Marks the rows whose message is gone, and adds the new messages at the end. */
function merge(rows: Row[], messages: PeekedDelivery[]): Row[] {
  const unmatched = [...messages];
  const kept = rows.map((row) => {
    if (row.fate) return row;
    const index = unmatched.findIndex(({ fingerprint }) => fingerprint === row.message.fingerprint);
    if (index < 0) return { ...row, fate: 'No longer ready', isTicked: false };
    unmatched.splice(index, 1);
    return row;
  });
  const merged = [...kept, ...unmatched.map((message) => ({ id: nextId++, message }))];
  return merged.length > 2 * MAX_SHOWN ? present(merged) : merged;
}

/** @param mayNotExist whether a missing queue counts as an empty one */
export function useBrowser(queue: string, mayNotExist = false): Browser {
  const [found, setFound] = useState<Pick<Browser, 'rows' | 'messageId'>>({ messageId: '' });
  const latest = useRef({ messageId: '', queued: Promise.resolve(), running: 0, endedAt: 0 });
  const peek = async (messageId: string): Promise<PeekedDelivery[]> => {
    const request = { max: MAX_SHOWN, withFingerprints: true, messageIds: messageId ? [messageId] : undefined };
    try {
      return (await gateway().queue(queue).peek(request)).messages;
    } catch (error) {
      if (mayNotExist && hasCode(error, 'queue-not-found')) return [];
      throw error;
    }
  };
  // Peeks run one at a time, so that an older result never replaces a newer one.
  const load = (wanted?: string): Promise<void> => {
    latest.current.running++;
    const loaded = latest.current.queued.then(async () => {
      const messageId = wanted ?? latest.current.messageId;
      const messages = await peek(messageId);
      latest.current.messageId = messageId;
      setFound((before) => {
        const rows = merge(before.messageId === messageId ? (before.rows ?? []) : [], messages);
        return { messageId, rows: wanted === undefined ? rows : present(rows) };
      });
    });
    const end = (): void => {
      latest.current.running--;
      latest.current.endedAt = Date.now();
    };
    latest.current.queued = loaded.then(end, end);
    return loaded;
  };
  return {
    ...found,
    queue,
    search: load,
    update: () => load(),
    idleSince: () => (latest.current.running > 0 ? Infinity : latest.current.endedAt),
    change: (changed, change) =>
      setFound(({ messageId, rows }) => ({
        messageId,
        rows: rows?.map((row) => (changed.some(({ id }) => id === row.id) ? { ...row, ...change } : row)),
      })),
  };
}
