import { asksForExternal } from '../../core/config/setting-checks.js';
import { refusedMechanism } from '../dialect/connect-errors.js';

/**
 * Returns the URL's user name and password, or RabbitMQ's default login if the URL has neither. They are decoded here
 * because amqplib would read percent-escapes as Latin-1.
 */
export function loginIn({ username, password }: URL): [user: string, password: string] {
  return username || password ? [decodeURIComponent(username), decodeURIComponent(password)] : ['guest', 'guest'];
}

/**
 * The credentials that amqplib uses for one URL. If the URL has no login, the client certificate is used. If the broker
 * refuses the certificate, the default login is tried.
 */
export class Login {
  mechanism: 'PLAIN' | 'EXTERNAL';
  private readonly allowsFallback: boolean;
  private certificateError?: unknown;

  constructor(
    private readonly url: URL,
    hasCertificate: boolean,
  ) {
    this.allowsFallback = hasCertificate && !url.username && !url.password && !asksForExternal(url);
    this.mechanism = this.allowsFallback || asksForExternal(url) ? 'EXTERNAL' : 'PLAIN';
  }

  response(): Buffer {
    return Buffer.from(this.mechanism === 'PLAIN' ? ['', ...loginIn(this.url)].join('\0') : '');
  }

  /**
   * Switches to the other mechanism if both are allowed, and returns the error to report. If the default login is
   * refused too, it returns the certificate's error, which is the more useful one.
   */
  noteFailure(error: unknown): unknown {
    const refused = this.allowsFallback ? refusedMechanism(error) : undefined;
    if (refused === undefined) return error;
    if (refused === 'EXTERNAL') this.certificateError = error;
    this.mechanism = refused === 'EXTERNAL' ? 'PLAIN' : 'EXTERNAL';
    return this.certificateError;
  }
}
