import Ajv from 'ajv';
import addFormats from 'ajv-formats';

/** Forbids additional properties by default, so that an undocumented field in a response fails the test. */
function closed(schema) {
  return schema.properties && schema.additionalProperties === undefined
    ? { ...schema, additionalProperties: false }
    : schema;
}

/** Checks real responses against the gateway's OpenAPI document. */
export class Contract {
  constructor(document) {
    const schemas = Object.fromEntries(
      Object.entries(document.components.schemas).map(([name, schema]) => [name, closed(schema)]),
    );
    this.ajv = addFormats(new Ajv({ strict: false })).addSchema({ components: { schemas } }, 'api');
    this.paths = Object.entries(document.paths).map(([path, item]) => [
      new RegExp(`^${path.replace(/\{\w+\}/g, '[^/]*')}$`),
      item,
    ]);
  }

  check(method, url, { status, type, body }) {
    const path = url.split('?')[0];
    const operation = this.paths.find(([pattern]) => pattern.test(path))?.[1][method];
    if (!operation && status < 400) {
      if (path.startsWith('/v1') && method !== 'options')
        throw new Error(`${method} ${path} is not in the OpenAPI document`);
      return;
    }
    // The response to an inbound form post is empty, because Slack would show any body to the user.
    if (status === 200 && type === '' && path.startsWith('/v1/inbound/')) return;
    const schema = operation
      ? operation.responses[status]?.content[type]?.schema
      : { $ref: '#/components/schemas/ProblemDetails' };
    if (!schema) throw new Error(`${method} ${path} does not document ${status} ${type}: ${JSON.stringify(body)}`);
    if (schema.$ref && !this.ajv.validate(`api${schema.$ref}`, body)) {
      throw new Error(
        `${method} ${path} ${status} breaks its schema: ${JSON.stringify(this.ajv.errors).slice(0, 600)}`,
      );
    }
  }
}
