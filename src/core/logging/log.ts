import type { OnApplicationShutdown } from '@nestjs/common';
import { type Logger, pino } from 'pino';
import type Pretty from 'pino-pretty';
import { lazyModule } from '../input/lazy-module.js';
import { messageOf } from '../problem/problem.js';
import { output } from './output.js';

type Facts = Record<string, unknown>;

interface Window {
  skipped: number;
  timer: NodeJS.Timeout;
}

const pretty = lazyModule<typeof Pretty>('pino-pretty');

const WARNING_WINDOW_MS = 10_000;
const FAILURE_WINDOW_MS = 60_000;
const MAX_SUBJECTS = 50;

/**
 * JSON lines, or readable ones on a terminal. A message is fixed text; whatever a caller or the broker said goes in
 * `facts`, where it is escaped.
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
   * Logs a warning that can repeat quickly. It writes one line for each subject in each window, and then one line with
   * the number that it skipped. If more than 50 subjects have an open window, the others share one.
   */
  warnRateLimited(message: string, facts: Facts, subject = '', windowMs = WARNING_WINDOW_MS): void {
    const windows = this.windows.get(message) ?? new Map<string, Window>();
    this.windows.set(message, windows);
    const key = windows.has(subject) || windows.size < MAX_SUBJECTS ? subject : '';
    const open = windows.get(key);
    if (open) {
      open.skipped++;
      return;
    }
    this.warn(message, facts);
    if (this.closed) return;
    windows.set(key, { skipped: 0, timer: setTimeout(() => this.closeWindow(message, key), windowMs).unref() });
  }

  /** Logs a failure that the gateway survives, such as one in background work. Each is logged at most once a minute. */
  failure(message: string, error: unknown, facts: Record<string, string> = {}): void {
    const details = { ...facts, cause: withoutLogins(messageOf(error)) };
    this.warnRateLimited(message, details, Object.values(details).join(': '), FAILURE_WINDOW_MS);
  }

  /** Returns a handler for `catch` that calls `failure`. */
  onFailure(message: string, facts?: Record<string, string>): (error: unknown) => undefined {
    return (error) => {
      this.failure(message, error, facts);
    };
  }

  /** Only the stack is logged: other properties of a library's error can hold a URL with its password. */
  error(message: string, error: unknown, facts: Facts = {}): void {
    this.logger.error({ ...facts, error: error instanceof Error ? error.stack : String(error) }, message);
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

/** For a library's words about a URL, which may repeat its login. */
export function withoutLogins(text: string): string {
  return text.replace(/\/\/\S*@/g, '//');
}
