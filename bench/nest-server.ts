// A Nest server with one route and two checks that do nothing. They run as Fastify hooks, or in Nest's own pipeline.
import { Controller, Module, Param, Post, Res } from '@nestjs/common';
import { NestFactory } from '@nestjs/core';
import { FastifyAdapter } from '@nestjs/platform-fastify';

const [port, style] = process.argv.slice(2);

// The decorators are applied by hand, because tsx does not read tsconfig.json for this folder.
class Routes {
  publish(queue, reply) {
    reply.send({ queue });
  }
}
Param('queue')(Routes.prototype, 'publish', 0);
Res()(Routes.prototype, 'publish', 1);
Post(':queue')(Routes.prototype, 'publish', Object.getOwnPropertyDescriptor(Routes.prototype, 'publish'));
Controller()(Routes);
class Root {}
Module({ controllers: [Routes] })(Root);

const adapter = new FastifyAdapter({ skipMiddie: true });
const app = await NestFactory.create(Root, adapter, { logger: false });
if (style === 'hooks') {
  adapter.getInstance().addHook('preParsing', (_request, _reply, _payload, done) => done());
  adapter.getInstance().addHook('preValidation', (_request, _reply, done) => done());
}
if (style.includes('guard')) app.useGlobalGuards({ canActivate: () => true });
if (style.includes('interceptor')) app.useGlobalInterceptors({ intercept: (_, next) => next.handle() });
if (style.includes('pipe')) app.useGlobalPipes({ transform: (value) => value });
await app.listen(port, '127.0.0.1');
