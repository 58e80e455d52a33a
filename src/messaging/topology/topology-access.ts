import { Injectable } from '@nestjs/common';
import { type Caller, missingScope } from '../../auth/caller.js';
import type { Verb } from '../../auth/scope.js';
import type { Binding } from '../../broker/declarations.js';
import { EmptyBindings } from '../../broker/dialect/empty-bindings.js';
import { Probes } from '../../broker/dialect/probes.js';
import type { Table } from '../../core/message/amqp-message.js';
import { checkName, checkShortText, DEFAULT_EXCHANGE, refuseReserved, type Target } from '../../core/message/names.js';
import { Problem } from '../../core/problem/problem.js';

function textArgument(table: Table, name: string, check: (text: string) => string | undefined): string | undefined {
  const value = table[name];
  if (value === undefined) return undefined;
  const reason = typeof value === 'string' ? value && check(value) : 'must be a string';
  if (reason) throw Problem.invalid(`arguments.${name}`, reason);
  return value as string;
}

/**
 * Checks the scopes for topology changes. Topology routes messages, so the caller needs `read` on their source and
 * `write` on their destination.
 */
@Injectable()
export class TopologyAccess {
  constructor(
    private readonly probes: Probes,
    private readonly emptyBindings: EmptyBindings,
  ) {}

  /** Checks the dead-letter and alternate exchanges in `table`. Any message of `owner` can be routed to them. */
  checkOnwardRoutes(caller: Caller, owner: Target, table: Table = {}): void {
    const check = (exchange: string | undefined, routingKey?: string): void => {
      if (exchange === undefined) return;
      refuseReserved(exchange);
      if (owner.kind === 'queue') caller.require('read', 'queue', owner.name);
      else caller.requirePattern('read', owner.name, '#');
      if (routingKey === undefined) caller.requirePublishAny(exchange);
      else caller.requirePublish(exchange, routingKey);
    };
    check(textArgument(table, 'alternate-exchange', checkName));
    check(
      textArgument(table, 'x-dead-letter-exchange', checkName),
      textArgument(table, 'x-dead-letter-routing-key', checkShortText),
    );
  }

  async checkBinding(caller: Caller, target: Target, binding: Binding): Promise<void> {
    await this.checkScopes(caller, target, binding);
    await this.emptyBindings.refuseIfLeaking(binding);
  }

  /**
   * The broker routes the messages of a binding without the gateway, so the scopes must cover all of them in advance.
   */
  async checkScopes(caller: Caller, target: Target, binding: Binding): Promise<void> {
    await this.checkSource(caller, binding);
    if (target.kind === 'queue') caller.require('write', 'queue', target.name);
    else await this.requireBindingKeys(caller, 'write', target.name, binding);
  }

  /** Checks only the source of a binding. This is enough for an unbind, which routes no messages to the destination. */
  async checkSource(caller: Caller, binding: Binding): Promise<void> {
    refuseReserved(binding.source);
    if (binding.source === DEFAULT_EXCHANGE)
      throw new Problem('forbidden', 'The default exchange cannot have bindings. It routes to every queue by name.');
    await this.requireBindingKeys(caller, 'read', binding.source, binding);
  }

  /** Requires a grant on the exchange for every routing key that the binding can route. */
  private async requireBindingKeys(caller: Caller, verb: Verb, exchange: string, binding: Binding): Promise<void> {
    caller.require(verb, 'exchange', exchange);
    if (caller.keysOn(verb, 'exchange', exchange).includes('#')) return;
    caller.requirePattern(verb, exchange, binding.routingKey);
    // Other exchange types ignore a binding's routing key, so they need a scope for the whole exchange.
    const type = await this.probes.exchangeType(binding.source);
    if (type !== 'topic' && type !== 'direct') throw missingScope(`${verb}:exchange/${exchange}`);
  }
}
