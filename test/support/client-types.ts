import { join } from 'node:path';
import openapiTypeScript, { astToString } from 'openapi-typescript';
import { ROOT } from './scratch.js';

export const CLIENT_TYPES_FILE = join(ROOT, 'src/client/openapi.ts');

/** Returns a schema for the query of each operation that has one, named after that operation. */
function querySchemas({ paths }) {
  const operations = Object.values(paths).flatMap(Object.values);
  return operations.flatMap(({ operationId, parameters = [] }) => {
    const query = parameters.filter((parameter) => parameter.in === 'query');
    const fields = query.map(({ name, schema, description }) => [name, { ...schema, description }]);
    return query.length > 0
      ? [[`${operationId}Query`, { type: 'object', properties: Object.fromEntries(fields) }]]
      : [];
  });
}

/** Returns the OpenAPI document's schemas and queries as TypeScript source. */
export async function clientTypes(document) {
  const schemas = { ...document.components.schemas, ...Object.fromEntries(querySchemas(document)) };
  const schemasOnly = { ...document, paths: {}, components: { schemas } };
  const types = astToString(await openapiTypeScript(schemasOnly, { defaultNonNullable: false }));
  return `// Made by: npx tsx scripts/client-types.ts\n${types.replaceAll('@description ', '')}`;
}
