import { type Caller, missingScope } from '../../auth/caller.js';

export const canRead = (caller: Caller, name: string): boolean =>
  caller.hasScope('monitor') || caller.can('read', 'schedule', name);

export function requireRead(caller: Caller, name: string): void {
  if (!canRead(caller, name)) caller.require('read', 'schedule', name);
}

export function requireList(caller: Caller): void {
  if (!caller.hasScope('monitor') && !caller.canAny('read', 'schedule')) throw missingScope('monitor');
}
