import { fstatSync, writeFileSync } from 'node:fs';
import { escapeJson, escapeText } from './escape.js';

/** The reader of standard output has gone, as `head` does. That ends a command without an error. */
export class OutputClosed extends Error {}

export type Row = Record<string, string | number | boolean | undefined>;

const titleOf = (field: string): string => field.replace(/[A-Z]/g, ' $&').toUpperCase();

/** Standard output: tables on a terminal, and JSON lines anywhere else. Each write resolves once it is complete. */
export class Output {
  readonly showsTables: boolean;
  private readonly isFile = fstatSync(1).isFile();
  /** Whether another program reads the output, and can end before it has read all of it. */
  readonly isPipe = fstatSync(1).isFIFO() || fstatSync(1).isSocket();
  private widths?: number[];

  constructor(forcesJson: boolean) {
    this.showsTables = process.stdout.isTTY && !forcesJson;
    // The callback of the failed write reports the error.
    process.stdout.on('error', () => undefined);
  }

  json(line: string): Promise<void> {
    return this.write(`${process.stdout.isTTY ? escapeJson(line) : line}\n`);
  }

  /** Prints rows that are all known. */
  async records(rows: object[], columns = Object.keys(rows[0] ?? {})): Promise<void> {
    const cells = (rows as Row[]).map((row) => Object.fromEntries(columns.map((name) => [name, row[name]])));
    const widthOf = (name: string): number => cells.reduce((most, row) => Math.max(most, textOf(row[name]).length), 0);
    const widths = columns.map(widthOf);
    for (const [index, row] of cells.entries())
      await (this.showsTables ? this.row(row, widths) : this.json(JSON.stringify(rows[index])));
  }

  /** Prints a row of a table. The first row also prints the titles. A longer cell is never cut. */
  async row(row: Row, widths: number[]): Promise<void> {
    if (!this.widths) {
      const titles = Object.keys(row).map(titleOf);
      this.widths = titles.map(({ length }, index) => Math.max(length, widths[index] ?? 0));
      await this.cells(titles);
    }
    await this.cells(Object.values(row).map(textOf));
  }

  private cells(texts: string[]): Promise<void> {
    const padded = texts.map((text, index) =>
      index < texts.length - 1 ? text.padEnd(this.widths?.[index] ?? 0) : text,
    );
    return this.write(`${padded.join('  ')}\n`);
  }

  write(data: string | Buffer): Promise<void> {
    return new Promise((resolve, reject) => {
      // Node's own stream for a file ignores a partial write, which happens when the disk fills up.
      if (this.isFile) return resolve(writeFileSync(1, data));
      process.stdout.write(data, (error?: NodeJS.ErrnoException | null) => {
        if (!error) resolve();
        else
          reject(
            ['EPIPE', 'ECONNRESET'].includes(error.code ?? '') ? new OutputClosed('Standard output was closed') : error,
          );
      });
    });
  }
}

const textOf = (cell: Row[string]): string => escapeText(String(cell ?? ''));
