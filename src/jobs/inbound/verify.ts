import { createHmac, hash, timingSafeEqual } from 'node:crypto';
import { Problem } from '../../core/problem/problem.js';

const TOLERANCE_S = 300;

export interface Call {
  /** Returns a request header. The name must be in lower case. */
  header(name: string): string | undefined;
  body: Buffer;
}

export interface Signing {
  /** The name of the signature header, for use in error messages. */
  header: string;
  signatures: string[];
  /** The text that precedes the body in the signed content. */
  signedPrefix?: string;
  /** Set if the provider signs a timestamp, in seconds since the epoch. A call without a value is then refused. */
  timestamp?: { value: string | undefined };
  algorithm?: string;
  encoding: 'hex' | 'base64';
}

const refused = (detail: string): Problem => new Problem('unauthenticated', detail);

/** Compares digests, so that the timing reveals neither where the values differ nor how long they are. */
export function requireMatch(header: string, given: string[], expected: string[], advice: string): void {
  if (given.length === 0) throw refused(`The ${header} header is missing, or is not in the provider's format.`);
  const [givenDigests, expectedDigests] = [given, expected].map((texts) =>
    texts.map((text) => hash('sha256', text, 'buffer')),
  ) as [Buffer[], Buffer[]];
  const matches = givenDigests.flatMap((one) => expectedDigests.filter((other) => timingSafeEqual(one, other)));
  if (matches.length === 0) throw refused(`${header} does not match. Check the secret, ${advice}.`);
}

/** Throws unless a signature matches the exact body under one of the keys, and any signed timestamp is recent. */
export function verify(body: Buffer, keys: (string | Buffer)[], signing: Signing): void {
  const { header, signatures, signedPrefix = '', timestamp, algorithm = 'sha256', encoding } = signing;
  // Node decodes headers as Latin-1, so encoding the prefix as Latin-1 restores the bytes that were sent.
  const sign = (key: string | Buffer): string =>
    createHmac(algorithm, key).update(signedPrefix, 'latin1').update(body).digest(encoding);
  const given = encoding === 'hex' ? signatures.map((signature) => signature.toLowerCase()) : signatures;
  requireMatch(
    header,
    given,
    given.length > 0 ? keys.map(sign) : [],
    `that it signs with ${algorithm} in ${encoding}, and that no proxy changes the body`,
  );
  if (timestamp && !(Math.abs(Date.now() / 1000 - Number(timestamp.value)) <= TOLERANCE_S))
    throw refused('The signed timestamp differs from the gateway’s time by over five minutes. Check both clocks.');
}
