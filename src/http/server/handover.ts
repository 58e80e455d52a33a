import { Injectable, type OnModuleInit } from '@nestjs/common';
import { HttpAdapterHost } from '@nestjs/core';
import type { Server } from 'node:http';
import type { Socket } from 'node:net';
import { pause } from '../../core/lifecycle/waiting.js';
import { Clients } from './clients.js';
import { fastifyOf } from './http-server.js';
import { responseInProgress } from './response-in-progress.js';

// A load balancer that still routes requests here leaves only short gaps between its connections.
const QUIET_MS = 1000;
const POLL_INTERVAL_MS = 20;

/**
 * The first step of a shutdown, in which clients move to other replicas and no request is refused. A load balancer
 * moves only new connections, so every response now closes its connection. An idle connection stays open, because the
 * client could be sending a request on it just as it is closed.
 */
@Injectable()
export class Handover implements OnModuleInit {
  started = false;
  private server?: Server;
  private readonly connections = new Set<Socket>();
  private lastClosedAt = -Infinity;

  constructor(
    private readonly clients: Clients,
    private readonly host: HttpAdapterHost,
  ) {}

  onModuleInit(): void {
    this.server = fastifyOf(this.host).server.on('connection', (socket: Socket) => {
      this.connections.add(socket);
      socket.on('close', () => {
        this.connections.delete(socket);
        this.lastClosedAt = performance.now();
      });
    });
  }

  /** Waits until all clients have disconnected, for at most `limitMs`. Returns the number of connections still open. */
  async run(limitMs: number): Promise<number> {
    const deadline = performance.now() + limitMs;
    this.started = true;
    for (const socket of this.connections) {
      const response = responseInProgress(socket);
      if (response && !response.headersSent) response.setHeader('connection', 'close');
    }
    this.clients.closeGradually();
    while (!this.isQuiet && performance.now() < deadline) await pause(POLL_INTERVAL_MS);
    const { size } = this.connections;
    // The next request on an idle connection would be refused, whereas a new connection reaches another replica.
    // Without a handover, active clients are still connected, so their connections stay open. A refusal shows a client
    // that its request was not processed, but a connection reset leaves the outcome unknown.
    if (limitMs > 0) this.server?.closeIdleConnections();
    return size;
  }

  private get isQuiet(): boolean {
    return this.connections.size === 0 && performance.now() - this.lastClosedAt >= QUIET_MS;
  }
}
