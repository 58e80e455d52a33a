import { checkEntryName } from '../core/config/config-file.js';
import { quote } from '../core/problem/problem.js';
import { UsageError } from './failures.js';
import { newApiKey } from '../auth/api-keys.js';
import { checkScope } from '../auth/scope.js';

/** Returns the output of `hopgate key`. The config entry has only the key's digest, so the file contains no secret. */
export function keyCommand(name: string, requestedScopes: string[]): string {
  const scopes = requestedScopes.length > 0 ? requestedScopes : ['admin'];
  const error = checkEntryName(name);
  if (error) throw new UsageError(`The name ${quote(name)} ${error}.`);
  const invalidScope = scopes.find((scope) => checkScope(scope));
  if (invalidScope !== undefined) throw new UsageError(`The scope ${quote(invalidScope)} ${checkScope(invalidScope)}.`);
  const { key, sha256 } = newApiKey();
  return `This key is shown only once${scopes.includes('admin') ? '. It has the admin scope, which allows everything' : ''}:

${key}

Add this entry to CONFIG_FILE:

keys:
  - name: ${JSON.stringify(name)}
    sha256: "${sha256}"
    scopes: [${scopes.map((scope) => JSON.stringify(scope)).join(', ')}]`;
}
