import { type Logger, pino } from 'pino';
import type Pretty from 'pino-pretty';
import { lazyModule } from '../input/lazy-module.js';
import { output } from './output.js';

type Facts = Record<string, unknown>;

const pretty = lazyModule<typeof Pretty>('pino-pretty');

const QUIET_MS = 10_000;
const MOST_SUBJECTS = 50;

/**
 * JSON lines, or readable ones on a terminal. A message is fixed text; whatever a caller or the broker said goes in
 * `facts`, where it is escaped.
 */
export class Log {
  private readonly logger: Logger;
  /** For each message of `warnSparingly`: how many lines each recent subject has had skipped, by subject. */
  private readonly skipped = new Map<string, Map<string, number>>();

  constructor(level: string) {
    const destination = process.stdout.isTTY
      ? pretty()({ ignore: 'pid,hostname', singleLine: true, sync: true })
      : output;
    const formatters = { level: (label: string): object => ({ level: label }) };
    this.logger = pino({ level, formatters, timestamp: pino.stdTimeFunctions.isoTime }, destination);
  }

  get debugging(): boolean {
    return this.logger.isLevelEnabled('debug');
  }

  debug(message: string, facts: Facts = {}): void {
    this.logger.debug(facts, message);
  }

  info(message: string, facts: Facts = {}): void {
    this.logger.info(facts, message);
  }

  warn(message: string, facts: Facts = {}): void {
    this.logger.warn(facts, message);
  }

  /**
   * For a warning that a flood can repeat. It writes one line for each subject every ten seconds, and the lines that it
   * skipped are then counted in one more. Past 50 subjects at once, the rest count as one.
   */
  warnSparingly(message: string, facts: Facts, subject = ''): void {
    const subjects = this.skipped.get(message) ?? new Map<string, number>();
    this.skipped.set(message, subjects);
    const key = subjects.has(subject) || subjects.size < MOST_SUBJECTS ? subject : '';
    const count = subjects.get(key);
    subjects.set(key, count === undefined ? 0 : count + 1);
    if (count !== undefined) return;
    this.warn(message, facts);
    setTimeout(() => {
      const skipped = subjects.get(key);
      subjects.delete(key);
      if (skipped) this.warn('Similar lines were skipped', { like: message, subject: key, skipped });
    }, QUIET_MS).unref();
  }

  /** Only the stack is logged: other properties of a library's error can hold a URL with its password. */
  error(message: string, error: unknown, facts: Facts = {}): void {
    this.logger.error({ ...facts, error: error instanceof Error ? error.stack : String(error) }, message);
  }
}

/** For a library's words about a URL, which may repeat its login. */
export function withoutLogins(text: string): string {
  return text.replace(/\/\/\S*@/g, '//');
}
