import { Global, Module } from '@nestjs/common';
import { Broker } from './broker.js';
import { Consumers } from './consumers.js';
import { Control } from './control.js';
import { HeldBytes } from './delivery.js';
import { Peers } from './peers.js';
import { Publisher } from './publisher.js';
import { Traits } from './traits.js';

const providers = [Broker, Consumers, Control, HeldBytes, Peers, Publisher, Traits];

@Global()
@Module({ providers, exports: providers })
export class BrokerModule {}
