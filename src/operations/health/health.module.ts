import { Module } from '@nestjs/common';
import { DatabaseModule } from '../../stores/database/database.module.js';
import { AboutController } from './about.controller.js';
import { HealthController } from './health.controller.js';

@Module({ imports: [DatabaseModule], controllers: [HealthController, AboutController] })
export class HealthModule {}
