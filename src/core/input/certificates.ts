import { X509Certificate } from 'node:crypto';
import { messageOf } from '../problem/problem.js';

/** Node accepts any text as a CA certificate, and then rejects every server, so the text is checked in advance. */
export function checkCertificates(pem: string): string | undefined {
  try {
    new X509Certificate(pem);
    return undefined;
  } catch (error) {
    return `must be a PEM certificate: ${messageOf(error)}`;
  }
}

/** Whether one of Node's error codes is for a failed TLS handshake. */
export const isTlsFailure = (code: string): boolean => /CERT|SSL|TLS|VERIFY|INVALID_(CA|PURPOSE)/.test(code);
