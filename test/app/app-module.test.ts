import { FastifyAdapter } from '@nestjs/platform-fastify';
import { Test } from '@nestjs/testing';
import supertest from 'supertest';
import { expect, it } from 'vitest';
import { AppModule } from '../../dist/app.module.js';
import { AccessControl } from '../../dist/auth/access-control.js';
import { ENVIRONMENT } from '../../dist/core/config/environment.js';
import { serveOpenApi } from '../../dist/http/routes/openapi.js';
import { until } from '../support/until.js';
import { useWorld, verdict } from '../support/world.js';

const world = useWorld({ env: false });
const API_KEY = 'the-admin-key';

/** Starts the module as Nest's documentation describes, with the standard adapter and no code from gateway.ts. */
async function start() {
  const environment = {
    AMQP_URL: world.url,
    API_KEY,
    TOKEN_SECRET: '5f1c9e0a7b3d48e6a2c4f8091b7d3e65',
    CORS_ORIGINS: 'https://shop.example',
    LOG_LEVEL: 'silent',
  };
  const module = await Test.createTestingModule({ imports: [AppModule] })
    .overrideProvider(ENVIRONMENT)
    .useValue(environment)
    .compile();
  const app = module.createNestApplication(new FastifyAdapter());
  serveOpenApi(app);
  await app.listen(0, '127.0.0.1');
  world.later(() => app.close());
  const http = supertest(app.getHttpServer());
  const as = (key, method, path, body) => http[method](path).auth(key, { type: 'bearer' }).send(body);
  await until(async () => (await http.get('/readyz')).ok);
  const { token } = (await as(API_KEY, 'post', '/v1/tokens', { scopes: ['read:queue/another'] })).body;
  return { app, http, as, token };
}

it('applies access control, validation, CORS and metrics when started as a standard Nest application', async () => {
  const { http, as, token } = await start();
  const queue = await world.queue();
  const path = `/v1/queues/${queue}/publish`;

  const answers = [
    await http.post(path).send({ body: 'no key' }),
    await as(token, 'post', path, { body: 'no scope' }),
    await as(API_KEY, 'post', `${path}?typo=1`, { body: 'bad query' }),
    await as(API_KEY, 'post', path, { body: 'allowed' }).set('origin', 'https://shop.example'),
  ];
  expect(answers.map(verdict)).toEqual(['401 unauthenticated no', '403 forbidden no', '400 invalid-request no', '200']);
  expect(await world.amqp.bodies(queue)).toEqual(['allowed']);
  expect(answers[3].headers).toMatchObject({
    'access-control-allow-origin': 'https://shop.example',
    'x-request-id': expect.any(String),
  });
  expect((await as(API_KEY, 'get', '/metrics')).text).toContain(
    'hopgate_http_request_duration_seconds_count{method="POST",route="/v1/queues/{queue}/publish",status="401"} 1',
  );
});

it('checks scopes in every service, so a route refuses a caller even without its own check', async () => {
  const { app, http, as, token } = await start();
  // This override still identifies the caller, but skips the route's access rule.
  app.get(AccessControl).authorize = (request, caller) => (request.caller = caller);
  // These routes need no scope. They either show only what the caller may see, or verify a signature.
  const unscoped = ['get /v1/about', 'get /v1/queues', 'get /v1/exchanges', 'post /v1/inbound/{name}'];
  const { paths } = (await http.get('/openapi.json')).body;

  const details = {};
  for (const [template, item] of Object.entries(paths).filter(([path]) => /^\/(v1|api)\//.test(path))) {
    for (const [method, { requestBody }] of Object.entries(item)) {
      if (unscoped.includes(`${method} ${template}`)) continue;
      const [example] = Object.values(requestBody?.content['application/json']?.examples ?? {});
      const path = template.replace('{vhost}', world.vhost).replace(/\{\w+\}/, 'name');
      const { body } = await as(token, method, path, example?.value);
      details[`${method} ${template}`] = body.detail ?? body.reason;
    }
  }
  expect(Object.keys(details).length).toBeGreaterThan(45);
  expect(Object.entries(details).filter(([, detail]) => !/the scope "/.test(detail))).toEqual([]);
});
