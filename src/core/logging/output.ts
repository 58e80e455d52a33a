const MAX_UNREAD_BYTES = 4 * 1024 * 1024;

let dropped = 0;

// A reader that has gone must not take the gateway with it.
for (const stream of [process.stdout, process.stderr]) stream.on('error', () => undefined);

/** Standard output, which never holds the process up: pino's own writer waits for a full pipe, however long. */
export const output = {
  write(line: string): void {
    if (process.stdout.writableLength > MAX_UNREAD_BYTES) {
      dropped++;
      return;
    }
    if (dropped > 0) {
      const notice = { level: 'warn', time: new Date(), dropped, msg: 'Log lines were dropped, as nothing read them' };
      process.stdout.write(`${JSON.stringify(notice)}\n`);
      dropped = 0;
    }
    process.stdout.write(line);
  },
};
