import type { ServerResponse } from 'node:http';
import type { Socket } from 'node:net';

/** The response that a connection is waiting for or sending. Node has no public way to find it. */
export function responseInProgress(socket: Socket): ServerResponse | undefined {
  return (socket as { _httpMessage?: ServerResponse | null })._httpMessage ?? undefined;
}
