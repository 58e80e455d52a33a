import { Injectable } from '@nestjs/common';
import type { FastifyContextConfig, FastifyInstance, FastifyRequest } from 'fastify';
import type { Dto } from '../input/fields.js';
import { parseTextDto } from '../input/parse-dto.js';
import { Drain } from '../lifecycle/drain.js';
import { checkHeaders } from '../message/field-table.js';
import { checkName, refuseReserved } from '../message/names.js';
import { Problem } from '../problem/problem.js';
import { BodyReader } from './body-reader.js';
import { NoFields } from './operation.decorator.js';
import { type RawQuery, refuseUndecodable, takeHeaderParameters } from './query.js';
import { bodyText, parseBody } from './request-parts.js';

function checkPath(params: Record<string, string>): void {
  for (const field in params) {
    const name = params[field] ?? '';
    const fault = checkName(name);
    if (fault) throw Problem.invalid(field, fault);
    refuseReserved(name);
  }
}

function checkQuery(raw: RawQuery, dto: Dto, config: FastifyContextConfig): object {
  refuseUndecodable(raw);
  const headers = config.headerParameters ? takeHeaderParameters(raw) : undefined;
  const query = parseTextDto(dto, raw);
  if (!headers) return query;
  const fault = checkHeaders(headers);
  if (fault) throw Problem.invalid('header.*', fault);
  return Object.assign(query, { headers });
}

/** Checks the path and query of each /v1 request and reads its body, once the caller has been let in. */
@Injectable()
export class RequestIntake {
  private active = 0;
  private readonly onClosed = (): void => void this.active--;

  constructor(
    private readonly bodies: BodyReader,
    drain: Drain,
  ) {
    drain.waitFor('requests', () => this.active);
  }

  attach(fastify: FastifyInstance): void {
    fastify.addHook('preValidation', (request, reply, done) => {
      const { config } = request.routeOptions;
      if (!config.query) return done();
      checkPath(request.params as Record<string, string>);
      request.query = checkQuery(request.query as RawQuery, config.query, config);
      // Checking a token takes time, in which the caller may have left.
      if (request.socket.destroyed) return void reply.hijack();
      this.active++;
      reply.raw.on('close', this.onClosed);
      this.bodies.read(request.raw, !config.rawBody, (problem, body) => {
        request.body = body;
        done(problem ?? (body && config.noBody ? this.faultOfUnwantedBody(request) : undefined));
      });
    });
  }

  private faultOfUnwantedBody(request: FastifyRequest): Problem | undefined {
    try {
      parseBody(NoFields, bodyText(request));
      return undefined;
    } catch (error) {
      return Problem.from(error);
    }
  }
}
