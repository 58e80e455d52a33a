import { readFileSync } from 'node:fs';
import { expect, it } from 'vitest';
import { freePorts } from '../../dist/cli/local-broker/free-port.js';

it('picks distinct ports below the ephemeral range, so the system cannot give them to other sockets', async () => {
  const handedOutFrom = Number.parseInt(readFileSync('/proc/sys/net/ipv4/ip_local_port_range', 'utf8'));
  const ports = await freePorts(20);
  expect(new Set(ports).size).toBe(20);
  expect(Math.max(...ports)).toBeLessThan(handedOutFrom);
});
