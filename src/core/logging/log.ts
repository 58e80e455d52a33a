import type { OnApplicationShutdown } from '@nestjs/common';
import { type Logger, pino } from 'pino';
import type Pretty from 'pino-pretty';
import { lazyModule } from '../input/lazy-module.js';
import { messageOf } from '../problem/problem.js';
import { output } from './output.js';

export type LogFields = Record<string, unknown>;

interface Window {
  skipped: number;
  timer: NodeJS.Timeout;
}

const pretty = lazyModule<typeof Pretty>('pino-pretty');

const WARNING_WINDOW_MS = 10_000;
const FAILURE_WINDOW_MS = 60_000;
const MAX_SUBJECTS = 50;

/**
 * Writes JSON lines, or human-readable lines on a terminal. A message must be fixed text. Any text from a caller or the
 * broker belongs in `fields`, where it is escaped.
 */
export class Log implements OnApplicationShutdown {
  private readonly logger: Logger;
  /** The open rate-limit windows of each message, by subject. */
  private readonly windows = new Map<string, Map<string, Window>>();
  private closed = false;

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

  debug(message: string, fields: LogFields = {}): void {
    this.logger.debug(fields, message);
  }

  info(message: string, fields: LogFields = {}): void {
    this.logger.info(fields, message);
  }

  warn(message: string, fields: LogFields = {}): void {
    this.logger.warn(fields, message);
  }

  /**
   * Logs a warning that can repeat quickly. It writes one line for each subject in each window, and then one line with
   * the number of lines that it skipped. Once 50 subjects have an open window, further subjects share one window.
   */
  warnRateLimited(message: string, fields: LogFields, subject = '', windowMs = WARNING_WINDOW_MS): void {
    const windows = this.windows.get(message) ?? new Map<string, Window>();
    this.windows.set(message, windows);
    const key = windows.has(subject) || windows.size < MAX_SUBJECTS ? subject : '';
    const open = windows.get(key);
    if (open) {
      open.skipped++;
      return;
    }
    this.warn(message, fields);
    if (this.closed) return;
    windows.set(key, { skipped: 0, timer: setTimeout(() => this.closeWindow(message, key), windowMs).unref() });
  }

  /** Logs a non-fatal failure, such as one in background work. The same failure is logged at most once a minute. */
  failure(message: string, error: unknown, fields: Record<string, string> = {}): void {
    const details = { ...fields, cause: withoutLogins(messageOf(error)) };
    this.warnRateLimited(message, details, Object.values(details).join(': '), FAILURE_WINDOW_MS);
  }

  /** Returns a handler for `catch` that calls `failure`. */
  onFailure(message: string, fields?: Record<string, string>): (error: unknown) => undefined {
    return (error) => {
      this.failure(message, error, fields);
    };
  }

  /** Logs only the error's stack, because other properties of a library's error can contain a URL with a password. */
  error(message: string, error: unknown, fields: LogFields = {}): void {
    this.logger.error({ ...fields, error: error instanceof Error ? error.stack : String(error) }, message);
  }

  onApplicationShutdown(): void {
    this.closed = true;
    for (const [message, windows] of this.windows)
      for (const subject of windows.keys()) this.closeWindow(message, subject);
  }

  private closeWindow(message: string, subject: string): void {
    const windows = this.windows.get(message);
    const { skipped, timer } = windows?.get(subject) ?? {};
    clearTimeout(timer);
    windows?.delete(subject);
    if (skipped) this.warn('Similar lines were skipped', { like: message, subject, skipped });
  }
}

/** Removes the user name and password from any URL in the text, such as a library's error message. */
export function withoutLogins(text: string): string {
  return text.replace(/\/\/\S*@/g, '//');
}
