import { Injectable } from '@nestjs/common';
import { Problem } from '../../core/problem/problem.js';
import { Broker } from '../broker.js';
import type { Binding } from '../declarations.js';
import { ManagementApi } from '../management-api.js';
import { Probes } from './probes.js';

const FLAG = 'topic_binding_projection_v5';

/**
 * Guards against a bug in RabbitMQ 4.3. Unless the feature flag above is enabled, a binding with an empty key on one
 * topic exchange matches on every topic exchange in every vhost. AMQP cannot read feature flags, and testing for the
 * bug could deliver a message to other users' queues.
 */
@Injectable()
export class EmptyBindings {
  constructor(
    private readonly broker: Broker,
    private readonly management: ManagementApi,
    private readonly probes: Probes,
  ) {}

  /**
   * Whether binding the empty key could receive messages from other exchanges. Returns undefined if that is unknown.
   */
  async mayLeak(typeOfExchange: () => Promise<string | undefined>): Promise<boolean | undefined> {
    if (!this.broker.dialect.mayShareEmptyBindings || (await this.management.hasFeatureFlag(FLAG))) return false;
    const type = await typeOfExchange();
    return type === undefined ? undefined : type === 'topic';
  }

  /**
   * Throws if a caller's binding is known to leak. The gateway cannot filter the messages that such a binding routes.
   */
  async refuseIfLeaking({ source, routingKey }: Binding): Promise<void> {
    if (routingKey !== '' || !this.broker.dialect.mayShareEmptyBindings) return;
    if ((await this.management.hasFeatureFlag(FLAG)) !== false) return;
    if (!(await this.mayLeak(() => this.probes.exchangeType(source)))) return;
    throw Problem.invalid(
      'routingKey',
      `cannot be empty on a topic exchange until the broker's feature flag ${FLAG} is enabled, as the binding would ` +
        'match on every topic exchange of every vhost',
    );
  }
}
