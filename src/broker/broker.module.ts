import { Global, Module } from '@nestjs/common';
import { Broker } from './broker.js';
import { BindingChannels } from './private-queues/binding-channels.js';
import { Attempts } from './consuming/attempts.js';
import { Consumers } from './consuming/consumers.js';
import { Control } from './control.js';
import { EmptyBindings } from './dialect/empty-bindings.js';
import { Probes } from './dialect/probes.js';
import { KeepAlive } from './consuming/keep-alive.js';
import { ManagementApi } from './management-api.js';
import { Locks } from './replicas/locks.js';
import { Peers } from './replicas/peers.js';
import { Publisher } from './publishing/publisher.js';
import { Quarantine } from './consuming/quarantine.js';
import { QueueScans } from './scanning/queue-scans.js';
import { QueueInspector } from './queue-inspector.js';

const shared = [
  Attempts,
  BindingChannels,
  Broker,
  Consumers,
  Control,
  EmptyBindings,
  Locks,
  ManagementApi,
  Peers,
  Probes,
  Publisher,
  QueueInspector,
  QueueScans,
];

@Global()
@Module({ providers: [...shared, KeepAlive, Quarantine], exports: shared })
export class BrokerModule {}
