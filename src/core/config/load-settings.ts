import { fieldsOf } from '../input/fields.js';
import { parseTextDto } from '../input/parse-dto.js';
import { messageOf } from '../problem/problem.js';
import { StartError } from '../problem/start-error.js';
import type { Environment } from './environment.js';
import { asksForExternal, isUrl, splitList } from './setting-checks.js';
import { Settings } from './settings.js';

const SET_TOGETHER: (keyof Settings)[][] = [
  ['AMQP_CERT_FILE', 'AMQP_KEY_FILE'],
  ['JWT_ISSUER', 'JWT_AUDIENCE'],
];

const REQUIRE_ISSUER = ['JWKS_URL', 'JWT_SCOPE_CLAIM', 'JWT_SCOPE_PREFIX'] as const;

function checkOidc(settings: Settings): void {
  const { JWT_ISSUER, JWKS_URL } = settings;
  const dependent = REQUIRE_ISSUER.find((name) => settings[name] !== undefined);
  if (JWT_ISSUER === undefined && dependent)
    throw new Error(`JWT_ISSUER and JWT_AUDIENCE must be set too, for ${dependent}.`);
  if (JWT_ISSUER !== undefined && JWKS_URL === undefined && isUrl('http', 'https')(JWT_ISSUER))
    throw new Error('JWKS_URL must be set too, because JWT_ISSUER is not a URL and the keys cannot be discovered.');
}

function checkCombinations(settings: Settings): void {
  for (const group of SET_TOGETHER) {
    const missing = group.filter((name) => settings[name] === undefined);
    if (missing.length > 0 && missing.length < group.length) {
      throw new Error(`${missing.join(' and ')} must be set too: set all of ${group.join(', ')}, or none.`);
    }
  }
  checkOidc(settings);
  const urls = splitList(settings.AMQP_URL).map((url) => new URL(url));
  if (new Set(urls.map(({ pathname }) => decodeURIComponent(pathname.slice(1)) || '/')).size > 1) {
    throw new Error('AMQP_URL must name the same vhost in each of its URLs.');
  }
  if ((settings.AMQP_CA_FILE ?? settings.AMQP_CERT_FILE) && urls.some(({ protocol }) => protocol === 'amqp:')) {
    throw new Error('AMQP_URL must start with amqps:// when AMQP_CA_FILE or AMQP_CERT_FILE is set.');
  }
  if (!settings.AMQP_CERT_FILE && urls.some(asksForExternal))
    throw new Error('AMQP_CERT_FILE and AMQP_KEY_FILE must be set too, for auth_mechanism=external in AMQP_URL.');
}

const REFERENCE = String.raw`\$\{[A-Za-z_]\w*(?::?[-?][^}]*)?\}|\$\([A-Za-z_]\w*\)|\$[A-Z]+(?:_[A-Z\d]+)+\b`;

/** A random secret can contain any text, so it counts as a reference only if that is all of it. */
const wholeReference = (secret: string): string => (new RegExp(`^(?:${REFERENCE})$`).test(secret) ? secret : '');

/**
 * Docker's env files, systemd and Kubernetes pass on a reference to a variable that they cannot expand. In a URL, that
 * would look like a wrong password or host.
 */
function refuseUnexpanded(name: string, value: string): void {
  const searched =
    name === 'TOKEN_SECRET'
      ? wholeReference(value)
      : value.replace(/(?<=\/\/[^:/@]*:)[^/]*(?=@)|(?<=[?&]\w*(?:password|secret|token|key)=)[^&]*/g, wholeReference);
  const [reference] = new RegExp(REFERENCE).exec(searched) ?? [];
  if (reference === undefined) return;
  // A default value in the reference may be a password, and so may a name that does not look like a variable's.
  const variable = /^\$[{(]?([A-Z_][A-Z\d_]*)\b/.exec(reference)?.[1];
  throw new Error(
    `${name} contains a variable that was not expanded${variable ? ` (${variable})` : ''}. The gateway does not ` +
      'expand variables in its settings or in .env. In a URL, write a literal $ as %24.',
  );
}

export function loadSettings(environment: Environment): Settings {
  const given = [...fieldsOf(Settings).keys()].flatMap((name): [string, string][] => {
    const value = environment[name];
    return value === undefined ? [] : [[name, value.trim()]];
  });
  try {
    for (const [name, value] of given)
      if (name.endsWith('_URL') || name === 'TOKEN_SECRET') refuseUnexpanded(name, value);
    const settings = parseTextDto(Settings, Object.fromEntries(given));
    checkCombinations(settings);
    return settings;
  } catch (error) {
    throw new StartError(messageOf(error));
  }
}
