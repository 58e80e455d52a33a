import { join } from 'node:path';
import openapiTypeScript, { astToString } from 'openapi-typescript';
import { ROOT } from './scratch.js';

export const CONSOLE_TYPES_FILE = join(ROOT, 'src/operations/console/page/api/openapi.d.ts');

/** Returns the OpenAPI document's schemas as TypeScript source. */
export async function consoleTypes(document) {
  const types = astToString(await openapiTypeScript({ ...document, paths: {} }, { defaultNonNullable: false }));
  return `// Made by: npx tsx scripts/console-types.ts\n${types.replace(/^ *\/\*\*[^]*?\*\/\n/gm, '')}`;
}
