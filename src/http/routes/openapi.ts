import type { INestApplication } from '@nestjs/common';
import { DocumentBuilder, type OpenAPIObject, SwaggerModule } from '@nestjs/swagger';
import { VERSION } from '../../core/config/version.js';

const TAGS = {
  Publish: 'Send messages. 200 means that the broker confirmed.',
  Consume: 'Take messages from a queue under a lease, then settle them on any replica.',
  Events: 'Server-sent events from a queue, an exchange or a stream.',
  'Request and reply': 'Call a worker and wait for its answer.',
  Topology: 'Exchanges, queues and bindings.',
  Schedules: 'Publish by cron or once, and follow each run.',
  'Incoming webhooks': 'Other services’ signed calls, published as they came.',
  'Management API': 'RabbitMQ’s own publish and get, for scripts that use them.',
  Access: 'Short-lived tokens.',
  Operations: 'Health, metrics and webhooks.',
};

/** The page has its own copy of the document, and would take the site's root for its server, keys and all. */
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

/** Every path parameter is a name, so they are documented here and not on each route. */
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

export function serveOpenApi(app: INestApplication): void {
  const builder = new DocumentBuilder()
    .setTitle('Hopgate')
    .setDescription('An HTTP gateway for RabbitMQ. Every error is an RFC 9457 problem with a stable `code`.')
    .setVersion(VERSION)
    .setLicense('MIT', 'https://opensource.org/license/mit')
    // Relative to the document, so that it holds behind a proxy's path prefix.
    .addServer('.')
    .addBearerAuth({ type: 'http', bearerFormat: 'API key, gateway token or OIDC JWT' })
    .addBasicAuth({
      type: 'http',
      description: 'For `/api` alone. The password is a key, and the user name is ignored.',
    })
    .addSecurityRequirements('bearer');
  for (const [tag, description] of Object.entries(TAGS)) builder.addTag(tag, description);
  // Made when it is first asked for, since it is a tenth of the start.
  let document: OpenAPIObject | undefined;
  const describe = (): OpenAPIObject => {
    document ??= withPathNames(SwaggerModule.createDocument(app, builder.build()));
    return document;
  };
  SwaggerModule.setup('docs', app, describe, {
    jsonDocumentUrl: 'openapi.json',
    raw: ['json'],
    customSiteTitle: 'Hopgate API',
    swaggerOptions: { validatorUrl: null },
    customJsStr: USE_OWN_ADDRESS,
  });
}
