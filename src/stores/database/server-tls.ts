import { existsSync } from 'node:fs';
import { homedir } from 'node:os';
import { join } from 'node:path';
import type { ConnectionOptions } from 'node:tls';
import { isLoopback } from '../../core/config/setting-checks.js';
import { checkCertificates } from '../../core/input/certificates.js';
import { readSettingFile } from '../../core/input/read-file.js';
import { StartError } from '../../core/problem/start-error.js';

/** For each `sslmode`, whether each attempt to connect uses TLS. `no-verify` is the pg package's own mode. */
const ATTEMPTS = new Map([
  ['disable', [false]],
  ['allow', [false, true]],
  ['prefer', [true, false]],
  ...['require', 'verify-ca', 'verify-full', 'no-verify'].map((mode): [string, boolean[]] => [mode, [true]]),
]);

/** The URL's TLS parameters, and the environment variables that libpq reads in their place. */
const PARAMETERS = {
  sslmode: 'PGSSLMODE',
  sslrootcert: 'PGSSLROOTCERT',
  sslcert: 'PGSSLCERT',
  sslkey: 'PGSSLKEY',
  sslcrl: 'PGSSLCRL',
  sslnegotiation: 'PGSSLNEGOTIATION',
  channel_binding: 'PGCHANNELBINDING',
  sslpassword: '',
  ssl: '',
};

const SYSTEM = 'system';
const SYSTEM_BUNDLES = ['/etc/ssl/certs/ca-certificates.crt', '/etc/pki/tls/certs/ca-bundle.crt', '/etc/ssl/cert.pem'];

const firstExisting = (...paths: (string | undefined)[]): string | undefined =>
  paths.find((path) => path !== undefined && existsSync(path));

/**
 * Reads the TLS parameters of `DATABASE_URL` as libpq does, so that a URL that works with psql works here. The pg
 * package treats most modes as `verify-full`, and never falls back to a connection without TLS.
 */
export class ServerTls {
  /** The URL without its TLS parameters, which would override the options that are passed to the pg package. */
  readonly url: string;
  /** Whether each attempt to connect uses TLS, in order. */
  readonly attempts: boolean[];
  /** Whether the TLS handshake starts at once, without PostgreSQL's request for it. */
  readonly isDirect: boolean;
  private readonly given: Partial<Record<keyof typeof PARAMETERS, string>> = {};
  private readonly mode: string;
  private readonly rootFile?: string;
  private readonly isQuiet: boolean;

  /** @param hostOf returns the host or socket folder of a URL */
  constructor(url: string, hostOf: (url: string) => string) {
    const [, base = '', query] = /^([^?]*)\??(.*)$/s.exec(url) ?? [];
    const parameters = new URLSearchParams(query);
    for (const [name, variable] of Object.entries(PARAMETERS)) {
      Object.assign(this.given, { [name]: parameters.get(name) || process.env[variable] || undefined });
      parameters.delete(name);
    }
    this.url = parameters.size > 0 ? `${base}?${parameters.toString()}` : base;
    const { sslmode, sslrootcert } = this.given;
    const host = hostOf(this.url);
    this.isDirect = this.given.sslnegotiation === 'direct';
    // libpq never uses TLS on a Unix socket.
    this.mode = host.startsWith('/') ? 'disable' : this.chooseMode();
    const attempts = ATTEMPTS.get(this.mode);
    if (!attempts) throw new StartError(`DATABASE_URL: sslmode must be one of ${[...ATTEMPTS.keys()].join(', ')}.`);
    if (sslrootcert === SYSTEM && this.mode !== 'verify-full' && !host.startsWith('/'))
      throw new StartError(
        'DATABASE_URL: sslrootcert=system needs sslmode=verify-full, because anyone can get a certificate from a public CA.',
      );
    this.attempts = attempts;
    this.rootFile =
      sslrootcert === SYSTEM
        ? firstExisting(process.env.SSL_CERT_FILE, ...SYSTEM_BUNDLES)
        : (sslrootcert ?? firstExisting(join(homedir(), '.postgresql/root.crt')));
    this.isQuiet = this.mode === 'disable' || (sslmode === undefined && isLoopback(host));
  }

  /** Reads the certificate files, and returns the options for a connection with TLS. */
  options(): ConnectionOptions {
    const read = (name: string, path?: string): string | undefined =>
      path && readSettingFile(`${name} in DATABASE_URL`, path, (text) => text);
    const { sslcert, sslkey, sslcrl, sslpassword } = this.given;
    const ca = read('sslrootcert', this.rootFile);
    const invalid = ca === undefined ? undefined : checkCertificates(ca);
    if (invalid) throw new StartError(`sslrootcert in DATABASE_URL ${invalid}`);
    // Without a CA of its own, verify-ca also checks the name, because anyone can get a certificate from a public CA.
    const checksName = this.mode === 'verify-full' || ca === undefined;
    return {
      ca,
      cert: read('sslcert', sslcert),
      key: read('sslkey', sslkey),
      crl: read('sslcrl', sslcrl),
      passphrase: sslpassword,
      rejectUnauthorized: this.verifies,
      ...(!checksName && { checkServerIdentity: () => undefined }),
    };
  }

  /** Returns what an operator should know about a connection that was made in this way, if anything. */
  warningFor(usesTls: boolean): string | undefined {
    if (this.isQuiet || (usesTls && this.verifies)) return undefined;
    return usesTls
      ? 'The database server is not verified. Set sslmode=verify-full in DATABASE_URL, with sslrootcert for a private CA'
      : 'The database server is not verified, and the connection is not encrypted. Set sslmode=verify-full in DATABASE_URL, or sslmode=disable to accept this';
  }

  private get verifies(): boolean {
    return this.mode.startsWith('verify-') || (this.rootFile !== undefined && this.mode !== 'no-verify');
  }

  private chooseMode(): string {
    const { sslmode, ssl, sslrootcert, sslcert, channel_binding: binding } = this.given;
    // The pg package cannot require channel binding. A verified server gives the same protection.
    if (binding === 'require' && [undefined, 'allow', 'prefer', 'require'].includes(sslmode)) return 'verify-full';
    if (sslmode !== undefined) return sslmode;
    // libpq's default is `prefer`. Here, a URL that asks for TLS in another way never falls back to plain text.
    if (sslrootcert === SYSTEM || this.isDirect) return 'verify-full';
    if (ssl !== undefined) return /^(0|false)$/.test(ssl) ? 'disable' : ssl === 'no-verify' ? ssl : 'verify-full';
    return (sslrootcert ?? sslcert) === undefined ? 'prefer' : 'require';
  }
}
