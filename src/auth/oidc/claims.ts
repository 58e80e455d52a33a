import { isRecord } from '../../core/input/parse-json.js';

/**
 * Returns the claim at a path such as `realm_access.roles`. A claim name can itself contain dots, as in
 * `https://example.com/roles`.
 */
function claimAt(claims: unknown, path: string): unknown {
  if (!isRecord(claims)) return undefined;
  if (Object.hasOwn(claims, path)) return claims[path];
  return Object.keys(claims)
    .filter((name) => path.startsWith(`${name}.`))
    .map((name) => claimAt(claims[name], path.slice(name.length + 1)))
    .find((found) => found !== undefined);
}

/** Returns all the strings in the claims at `paths`. Each claim can be one string or a list. */
export function stringClaims(claims: object, paths: string[], split = (text: string): string[] => [text]): string[] {
  return paths.flatMap((path) => {
    const value = claimAt(claims, path);
    if (typeof value === 'string') return split(value);
    return Array.isArray(value) ? value.filter((item) => typeof item === 'string') : [];
  });
}
