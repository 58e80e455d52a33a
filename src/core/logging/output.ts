const MAX_UNREAD_BYTES = 4 * 1024 * 1024;

let dropped = 0;

// Ignore write errors, so that the gateway keeps running if the reader of its output exits.
for (const stream of [process.stdout, process.stderr]) stream.on('error', () => undefined);

/** Writes to standard output without blocking the process. pino's own writer blocks for as long as a pipe is full. */
export const output = {
  write(line: string): void {
    if (process.stdout.writableLength > MAX_UNREAD_BYTES) {
      dropped++;
      return;
    }
    if (dropped > 0) {
      const notice = {
        level: 'warn',
        time: new Date(),
        dropped,
        msg: 'Log lines were dropped because stdout was not read',
      };
      process.stdout.write(`${JSON.stringify(notice)}\n`);
      dropped = 0;
    }
    process.stdout.write(line);
  },
};
