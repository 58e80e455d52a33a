import type * as Yaml from 'yaml';
import { lazyModule } from './lazy-module.js';

export const yaml = lazyModule<typeof Yaml>('yaml');
