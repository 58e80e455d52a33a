import { isRecord } from '../../core/input/parse-json.js';
import { quote } from '../../core/problem/problem.js';

const TIMEOUT_MS = 5000;
const MAX_BYTES = 1024 * 1024;

/** Fetches a JSON object. Errors never include the URL, because it can contain a secret. */
export async function fetchDocument(url: string, what: string): Promise<Record<string, unknown>> {
  const options = { redirect: 'manual', signal: AbortSignal.timeout(TIMEOUT_MS) } as const;
  const { status, body } = await fetch(url, options).catch((error: Error) =>
    Promise.reject(error.cause instanceof Error ? error.cause : error),
  );
  const chunks: Uint8Array[] = [];
  let bytes = 0;
  for await (const chunk of body ?? []) {
    bytes += (chunk as Uint8Array).length;
    if (bytes > MAX_BYTES) throw new Error(`The ${what} is over ${MAX_BYTES} bytes`);
    chunks.push(chunk as Uint8Array);
  }
  if (status !== 200) throw new Error(`The request for the ${what} returned status ${status}`);
  const document: unknown = await new Response(Buffer.concat(chunks)).json().catch(() => undefined);
  if (!isRecord(document)) throw new Error(`The ${what} is not a JSON object`);
  return document;
}

/** Uses OpenID Connect Discovery to find the URL of an issuer's public keys. */
export async function discoverKeysUrl(issuer: string): Promise<string> {
  const url = `${issuer.replace(/\/$/, '')}/.well-known/openid-configuration`;
  const { issuer: reportedIssuer, jwks_uri: keysUrl } = await fetchDocument(url, 'discovery document');
  if (reportedIssuer !== issuer)
    throw new Error(
      `The discovery document gives the issuer as ${quote(String(reportedIssuer))}: JWT_ISSUER must equal that`,
    );
  const allowed = issuer.startsWith('http:') ? /^https?:/ : /^https:/;
  if (typeof keysUrl === 'string' && allowed.test(keysUrl)) return keysUrl;
  throw new Error('The discovery document has no jwks_uri that is as secure as JWT_ISSUER');
}
