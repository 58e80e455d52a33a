import { type Caller, lacks } from '../../auth/caller.js';

export function requireRead(caller: Caller, name: string): void {
  if (!caller.holds('monitor')) caller.require('read', 'schedule', name);
}

export function requireList(caller: Caller): void {
  if (!caller.holds('monitor') && !caller.canAny('read', 'schedule')) throw lacks('monitor');
}
