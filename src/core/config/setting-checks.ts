import { BlockList, isIP } from 'node:net';
import type { TextCheck } from '../input/fields.js';

const loopback = new BlockList();
loopback.addSubnet('127.0.0.0', 8);
loopback.addAddress('::1', 'ipv6');

export function isLoopback(host: string): boolean {
  const family = isIP(host);
  return family ? loopback.check(host, family === 4 ? 'ipv4' : 'ipv6') : host.toLowerCase() === 'localhost';
}

export function splitList(text: string | undefined): string[] {
  return (text ?? '')
    .split(',')
    .map((item) => item.trim())
    .filter(Boolean);
}

/** The error never includes the value, because a URL may contain a password. */
export function isUrl(...schemes: string[]): TextCheck {
  return (text) => {
    const url = URL.canParse(text) ? new URL(text) : undefined;
    if (url?.hostname && !url.hash && schemes.includes(url.protocol.slice(0, -1)) && decodes(url)) return undefined;
    const prefixes = schemes.map((scheme) => `${scheme}://`).join(' or ');
    return `must be a URL that starts with ${prefixes} (percent-encode any of "/#?,%" in a password)`;
  };
}

/** Also accepts a URL with no host, in which `?host=` names the folder of a Unix socket. */
export const isDatabaseUrl: TextCheck = (text) =>
  /^\w+:\/\/([^/?]*@)?[^/?@]*,[^/?@]*([/?]|$)|[?&](host|hostaddr|port)=[^&]*(,|%2c)/i.test(text)
    ? 'must have one host, not a list: use an address that always leads to the primary, such as a pooler or a service'
    : isUrl('postgres', 'postgresql')(text.replace(/^(\w+:\/\/([^/]*@)?)\//, '$1localhost/'));

function decodes({ username, password, pathname }: URL): boolean {
  try {
    [username, password, pathname].forEach(decodeURIComponent);
    return true;
  } catch {
    return false;
  }
}

/** Returns whether the URL uses RabbitMQ's parameter for logging in with the client certificate. */
export function asksForExternal({ searchParams }: URL): boolean {
  return searchParams.get('auth_mechanism')?.toLowerCase() === 'external';
}

export function eachOf(check: TextCheck): TextCheck {
  return (text) => (splitList(text).length ? splitList(text).map(check).find(Boolean) : 'must not be an empty list');
}

export const isHost: TextCheck = (text) =>
  isIP(text) || /^[a-z\d]([a-z\d.-]*[a-z\d])?$/i.test(text) ? undefined : 'must be an IP address or a host name';

export const isOrigin: TextCheck = (text) =>
  text === '*' || (URL.canParse(text) && new URL(text).origin === text)
    ? undefined
    : 'must be * or origins such as https://app.example.com, in lower case and with no path or trailing slash';

export const isApiKey: TextCheck = (text) => {
  // If it were used literally, a variable reference would be a key that anyone can guess.
  if (/^\$(\w+$|[{(])/.test(text))
    return 'looks like a variable that was not expanded: only ${NAME} in CONFIG_FILE is expanded';
  if (/^[\x21-\x7e]{8,512}$/.test(text)) return undefined;
  return 'must be 8 to 512 printable ASCII characters with no spaces: create one with "hopgate key"';
};

export const isStrongSecret: TextCheck = (text) =>
  text.length >= 32 && new Set(text).size >= 8 && !/^(.{1,15}?)\1+$/s.test(text)
    ? undefined
    : 'is too weak: it needs 32 or more random characters, such as the output of "openssl rand -hex 32"';
