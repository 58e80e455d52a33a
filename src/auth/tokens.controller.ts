import { Controller, Header, Post } from '@nestjs/common';
import { ApiProperty, ApiTags } from '@nestjs/swagger';
import { Operation } from '../http/routes/operation.decorator.js';
import { JsonBody } from '../http/requests/request-parts.js';
import { Int, TextList } from '../core/input/fields.js';
import { AnyCaller, CurrentCaller } from './access.decorator.js';
import { MaxClients } from './caller-limits.js';
import { Caller } from './caller.js';
import { GatewayTokens } from './gateway-tokens.js';
import { checkScope } from './scope.js';

class TokenRequest {
  @TextList(checkScope, 1, 100, {
    required: true,
    description: 'Each scope must be covered by one of your own scopes.',
  })
  scopes!: string[];

  @Int(1, 86_400_000, {
    default: 900_000,
    description: 'The token’s lifetime, rounded up to a second. It cannot outlive your own token.',
  })
  ttlMs!: number;

  @MaxClients('The maximum number of open streams and waiting requests for this token on each replica.')
  maxClients?: number;
}

class Token {
  @ApiProperty({ description: 'A JWT. On the event routes it may be sent as `?access_token=`.' }) token!: string;
  @ApiProperty({ format: 'date-time' }) expiresAt!: string;
}

@ApiTags('Access')
@Controller('v1/tokens')
export class TokensController {
  constructor(private readonly tokens: GatewayTokens) {}

  @Post()
  @AnyCaller()
  @Header('cache-control', 'no-store')
  @Operation({
    id: 'mintToken',
    summary: 'Mint a short-lived token',
    description: 'Returns `not-configured` unless `TOKEN_SECRET` is set.',
    body: TokenRequest,
    example: { scopes: ['read:exchange/orders/order.*'] },
    returns: Token,
    problems: ['not-configured'],
  })
  mint(@CurrentCaller() caller: Caller, @JsonBody(TokenRequest) request: TokenRequest): Promise<Token> {
    return this.tokens.mint(caller, request);
  }
}
