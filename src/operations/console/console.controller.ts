import { readdirSync, readFileSync } from 'node:fs';
import { extname } from 'node:path';
import { Controller, Get, NotFoundException, Param, Res } from '@nestjs/common';
import { ApiExcludeController } from '@nestjs/swagger';
import type { FastifyReply } from 'fastify';
import { Public } from '../../auth/access.decorator.js';

const FOLDER = new URL('.', import.meta.resolve('#dist/operations/console/page/index.html'));

const SCRIPT_TYPE = 'text/javascript; charset=utf-8';
const TYPES: Record<string, string> = {
  '.html': 'text/html; charset=utf-8',
  '.css': 'text/css; charset=utf-8',
  '.js': SCRIPT_TYPE,
  '.svg': 'image/svg+xml',
};

/**
 * With Trusted Types required and no policy allowed, the browser refuses `innerHTML`. The content of a message can
 * therefore never become markup.
 */
const POLICY = [
  "default-src 'none'",
  ...['script', 'style', 'img', 'connect'].map((kind) => `${kind}-src 'self'`),
  "base-uri 'none'",
  "form-action 'none'",
  "frame-ancestors 'none'",
  "require-trusted-types-for 'script'",
  "trusted-types 'none'",
].join('; ');

const FILE_HEADERS = { 'x-content-type-options': 'nosniff', 'cache-control': 'no-cache' };
const HEADERS = { ...FILE_HEADERS, 'content-security-policy': POLICY, 'referrer-policy': 'no-referrer' };

/**
 * Serves the console's static files and the client library. They are public because they contain no data. The page
 * fetches its data from the API with the user's key.
 */
@ApiExcludeController()
@Controller()
export class ConsoleController {
  private readonly clientScript = readFileSync(new URL(import.meta.resolve('#dist/client.js')));
  private readonly files = new Map(readdirSync(FOLDER).map((name) => [name, readFileSync(new URL(name, FOLDER))]));

  /** Any site may import the client. Its calls still need `CORS_ORIGINS`. */
  @Get('client.js')
  @Public()
  client(@Res() reply: FastifyReply): void {
    void reply
      .headers({ ...FILE_HEADERS, 'access-control-allow-origin': '*' })
      .type(SCRIPT_TYPE)
      .send(this.clientScript);
  }

  @Get()
  @Public()
  page(@Res() reply: FastifyReply): void {
    this.file('index.html', reply);
  }

  @Get('console/:file')
  @Public()
  file(@Param('file') name: string, @Res() reply: FastifyReply): void {
    const content = this.files.get(name);
    if (!content) throw new NotFoundException();
    void reply.headers({ ...HEADERS, 'content-type': TYPES[extname(name)] }).send(content);
  }
}
