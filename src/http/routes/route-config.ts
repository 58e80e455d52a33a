import { RouteConfig } from '@nestjs/platform-fastify';
import { FASTIFY_ROUTE_CONFIG_METADATA } from '@nestjs/platform-fastify/constants.js';
import type { FastifyContextConfig, FastifyReply } from 'fastify';
import type { Dto } from '../../core/input/fields.js';
import type { Problem } from '../../core/problem/problem.js';

declare module 'fastify' {
  interface FastifyContextConfig {
    /** The query parameters that the route takes. Any other is a 400. */
    query?: Dto;
    /** Collects `header.Name=value` parameters into the query's `headers`. */
    headerParameters?: boolean;
    /** Every failure of the route must say whether the message was published. */
    publishes?: boolean;
    /** The body is taken as it came, with no decompression. */
    rawBody?: boolean;
    /** The fields of the route's JSON body. If there are none, any field in a body is a mistake. */
    bodyFields?: string[];
    /** For a route whose form others have set: any query is ignored, and the handler checks the path. */
    externalFormat?: boolean;
    /** The handler reads the body, as one from a caller who is not yet known. */
    readsOwnBody?: boolean;
    /** Answers a failure, if not with problem details. */
    sendProblem?: (reply: FastifyReply, problem: Problem) => void;
  }
}

/** Adds to a route's Fastify config. Hooks read it there, which is far cheaper than Nest's guards and pipes. */
export function Configure(config: FastifyContextConfig): MethodDecorator {
  return (target, key, descriptor) => {
    const earlier = Reflect.getMetadata(FASTIFY_ROUTE_CONFIG_METADATA, descriptor.value as object) as
      object | undefined;
    RouteConfig({ ...earlier, ...config })(target, key, descriptor);
  };
}
