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
  const fault = typeof value === 'string' ? value && check(value) : 'must be a string';
  if (fault) throw Problem.invalid(`arguments.${name}`, fault);
  return value as string;
}

/** Topology moves messages, so it needs `read` on where they come from and `write` on where they go. */
@Injectable()
export class TopologyAccess {
  constructor(
    private readonly probes: Probes,
    private readonly emptyBindings: EmptyBindings,
  ) {}

  /** For a dead-letter or alternate exchange, to which any message of the owner's may go. */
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

  /** No filter of the gateway's will ever see what a binding carries. */
  async checkScopes(caller: Caller, target: Target, binding: Binding): Promise<void> {
    await this.checkSource(caller, binding);
    if (target.kind === 'queue') caller.require('write', 'queue', target.name);
    else await this.requireCarried(caller, 'write', target.name, binding);
  }

  /** All that an unbind needs, as it sends nothing anywhere. */
  async checkSource(caller: Caller, binding: Binding): Promise<void> {
    refuseReserved(binding.source);
    if (binding.source === DEFAULT_EXCHANGE)
      throw new Problem('forbidden', 'The default exchange takes no bindings. It reaches every queue by name.');
    await this.requireCarried(caller, 'read', binding.source, binding);
  }

  /** Requires a grant on the exchange for every key that the binding carries. */
  private async requireCarried(caller: Caller, verb: Verb, exchange: string, binding: Binding): Promise<void> {
    caller.require(verb, 'exchange', exchange);
    if (caller.keysOn(verb, 'exchange', exchange).includes('#')) return;
    caller.requirePattern(verb, exchange, binding.routingKey);
    // Other types ignore a binding's routing key.
    const type = await this.probes.exchangeType(binding.source);
    if (type !== 'topic' && type !== 'direct') throw missingScope(`${verb}:exchange/${exchange}`);
  }
}
