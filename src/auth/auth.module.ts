import { Module } from '@nestjs/common';
import { RedisModule } from '../stores/redis/redis.module.js';
import { AccessControl } from './access-control.js';
import { ApiKeys } from './api-keys.js';
import { Authenticator } from './authenticator.js';
import { Callers } from './callers.js';
import { GatewayTokens } from './gateway-tokens.js';
import { Identities } from './oidc/identities.js';
import { OidcTokens } from './oidc/oidc-tokens.js';
import { ProviderKeys } from './oidc/provider-keys.js';
import { RateLimiter } from './rate-limiter.js';
import { TokensController } from './tokens.controller.js';

@Module({
  imports: [RedisModule],
  controllers: [TokensController],
  providers: [
    AccessControl,
    ApiKeys,
    Authenticator,
    Callers,
    GatewayTokens,
    Identities,
    OidcTokens,
    ProviderKeys,
    RateLimiter,
  ],
  exports: [Callers, RateLimiter],
})
export class AuthModule {}
