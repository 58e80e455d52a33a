import type { INestApplication } from '@nestjs/common';
import { DocumentBuilder, type OpenAPIObject, SwaggerModule } from '@nestjs/swagger';
import type { FastifyInstance } from 'fastify';
import { VERSION } from '../../core/config/version.js';

/** In the order of the page. Each example relies only on those above it, so that they work on a new broker. */
const TAGS = {
  Topology: 'Exchanges, queues and bindings. The other examples use the ones that are declared here.',
  Publish: 'Send messages. 200 means that the broker confirmed the message.',
  Consume: 'Pull messages from a queue under a lease, then settle them on any replica.',
  Events: 'Server-sent events from a queue, an exchange or a stream.',
  'Request and reply': 'Call a worker and wait for its reply.',
  Schedules: 'Publish on a cron schedule or at a set time, and track each run.',
  'Incoming webhooks': 'Receive signed webhooks from other services, and publish them unchanged.',
  'Management API': 'The publish and get routes of RabbitMQ’s management API, for existing scripts.',
  Access: 'Short-lived tokens.',
  Operations: 'Health, metrics and webhooks.',
  Deleting: 'Delete an exchange, a queue or a schedule.',
};

/**
 * Points Swagger UI at the gateway's own address. The page embeds a copy of the document, and would otherwise send
 * requests, including API keys, to the root of the site.
 */
const USE_OWN_ADDRESS = String.raw`{
  const url = location.origin + location.pathname.replace(/\/docs(\/(index\.html)?)?$/, '');
  const start = SwaggerUIBundle;
  window.SwaggerUIBundle = Object.assign(
    (options) => start({ ...options, url: url + '/openapi.json', spec: { ...options.spec, servers: [{ url }] } }),
    start,
  );
}`;

const EXAMPLE_NAMES: Record<string, string> = {
  exchanges: 'orders',
  streams: 'history',
  schedules: 'nightly',
  inbound: 'github',
};

/** Every path parameter is a name, so all of them are documented here instead of on each route. */
function withPathNames(document: OpenAPIObject): OpenAPIObject {
  for (const [path, item] of Object.entries(document.paths)) {
    for (const [, name = ''] of [...path.matchAll(/\{(\w+)\}/g)].reverse()) {
      const example = name === 'vhost' ? '/' : (EXAMPLE_NAMES[path.split('/')[2] ?? ''] ?? 'jobs');
      const description = 'Any UTF-8 up to 255 bytes, percent-encoded.';
      for (const operation of [item.get, item.put, item.post, item.delete])
        operation?.parameters?.unshift({
          name,
          in: 'path',
          required: true,
          description,
          schema: { type: 'string' },
          example,
        });
    }
  }
  return document;
}

/**
 * Moves each field's default to its description and to `x-default`. openapi-typescript treats a field with a `default`
 * as required, even in a request.
 */
function withOptionalDefaults(document: OpenAPIObject): OpenAPIObject {
  for (const schema of Object.values(document.components?.schemas ?? {})) {
    for (const field of Object.values(('properties' in schema && schema.properties) || {})) {
      if ('$ref' in field || field.default === undefined) continue;
      const description = `${field.description ?? ''} Default: \`${JSON.stringify(field.default)}\`.`.trim();
      Object.assign(field, { description, 'x-default': field.default as unknown, default: undefined });
    }
  }
  return document;
}

/** Moves the routes that delete something to the end of the page, after the examples that need it. */
function withDeletesLast(document: OpenAPIObject): OpenAPIObject {
  for (const item of Object.values(document.paths)) if (item.delete) item.delete.tags = ['Deleting'];
  return document;
}

/** Nest's page has no viewport tag, and no option that adds one. */
function addViewport(app: INestApplication): void {
  const viewport = '<meta name="viewport" content="width=device-width, initial-scale=1">';
  (app.getHttpAdapter().getInstance() as FastifyInstance).addHook('onRoute', (route) => {
    if (!/^\/docs(\/(index\.html)?)?$/.test(route.url)) return;
    route.onSend = (_request, _reply, page, done): void =>
      done(null, typeof page === 'string' ? page.replace('<title>', `${viewport}<title>`) : page);
  });
}

export function serveOpenApi(app: INestApplication): void {
  const builder = new DocumentBuilder()
    .setTitle('Hopgate')
    .setDescription('An HTTP gateway for RabbitMQ. Every error is an RFC 9457 problem with a stable `code`.')
    .setVersion(VERSION)
    .setLicense('MIT', 'https://opensource.org/license/mit')
    // The server URL is relative to the document, so that it also works behind a proxy's path prefix.
    .addServer('.')
    .addBearerAuth({ type: 'http', bearerFormat: 'API key, gateway token or OIDC JWT' })
    .addBasicAuth({
      type: 'http',
      description: 'Only for `/api`. The password is an API key, and the user name is ignored.',
    })
    .addSecurityRequirements('bearer');
  for (const [tag, description] of Object.entries(TAGS)) builder.addTag(tag, description);
  // The document is built on first request, because building it would take a tenth of the startup time.
  let document: OpenAPIObject | undefined;
  const describe = (): OpenAPIObject => {
    document ??= withDeletesLast(
      withOptionalDefaults(withPathNames(SwaggerModule.createDocument(app, builder.build()))),
    );
    return document;
  };
  addViewport(app);
  SwaggerModule.setup('docs', app, describe, {
    jsonDocumentUrl: 'openapi.json',
    raw: ['json'],
    customSiteTitle: 'Hopgate API',
    swaggerOptions: { validatorUrl: null },
    customJsStr: USE_OWN_ADDRESS,
  });
}
