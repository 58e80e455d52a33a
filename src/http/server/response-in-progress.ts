import type { ServerResponse } from 'node:http';
import type { Socket } from 'node:net';

/** Returns the response that is pending or being sent on a connection. Node has no public API for this. */
export function responseInProgress(socket: Socket): ServerResponse | undefined {
  return (socket as { _httpMessage?: ServerResponse | null })._httpMessage ?? undefined;
}
