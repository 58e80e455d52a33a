import { Int } from '../core/input/fields.js';

export const MaxClients = (description?: string): PropertyDecorator => Int(1, 1_000_000, { description });

/** The limits that the config file can set on a key or an identity. */
export class CallerLimits {
  @Int(1, 10_000_000) ratePerSecond?: number;
  @MaxClients() maxClients?: number;
  @Int(1, 10_000_000) maxLeases?: number;
}
