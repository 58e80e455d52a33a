import { Module } from '@nestjs/common';
import { Delays } from './delays.js';
import { DueRelay } from './due-relay.js';

@Module({ providers: [Delays, DueRelay], exports: [Delays] })
export class DelayModule {}
