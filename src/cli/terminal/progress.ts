const REDRAW_MS = 100;
const CLEAR_LINE = '\r\x1b[K';

export const count = (number: number): string => String(number).replace(/\B(?=(\d{3})+$)/g, ',');

/** A counter on standard error, if that is a terminal. */
export class Progress {
  done = 0;
  private drawnAt = -Infinity;

  constructor(
    private readonly verb: string,
    private readonly total?: number,
    private readonly isShown = process.stderr.isTTY,
  ) {}

  /** Shows the counter while `work` runs, and leaves its last value on the screen. */
  async during(work: () => Promise<void>): Promise<void> {
    this.draw();
    try {
      await work();
    } finally {
      this.draw('\n');
    }
  }

  add(messages: number): void {
    this.done += messages;
    if (performance.now() - this.drawnAt >= REDRAW_MS) this.draw();
  }

  private draw(ending = ''): void {
    if (!this.isShown) return;
    this.drawnAt = performance.now();
    const total = this.total === undefined ? '' : ` of ${count(Math.max(this.total, this.done))}`;
    process.stderr.write(`${CLEAR_LINE}${this.verb} ${count(this.done)}${total}${ending}`);
  }
}
