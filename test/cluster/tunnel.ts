import { once } from 'node:events';
import { readFileSync } from 'node:fs';
import { connect, createServer, isIPv6 } from 'node:net';
import { Duplex } from 'node:stream';
import { until } from '../support/until.js';
import { accept, dial, join } from './relay.js';

const NAME = 'tunnel';
const RELAY = readFileSync(new URL('relay.js', import.meta.url), 'utf8');
const STDIO = "(await import('node:stream')).Duplex.from({ readable: process.stdin, writable: process.stdout })";

const address = (host, port) => `${isIPv6(host) ? `[${host}]` : host}:${port}`;

const podFor = (image) => ({
  apiVersion: 'v1',
  kind: 'Pod',
  metadata: { name: NAME },
  spec: {
    terminationGracePeriodSeconds: 1,
    automountServiceAccountToken: false,
    securityContext: { runAsNonRoot: true, seccompProfile: { type: 'RuntimeDefault' } },
    containers: [
      {
        name: NAME,
        image,
        command: ['sleep', '7200'],
        // Without a CPU request, a starting pod would starve the tunnel, and the broker would appear to have stalled.
        resources: { requests: { cpu: '500m' } },
        securityContext: { allowPrivilegeEscalation: false, capabilities: { drop: ['ALL'] } },
      },
    ],
  },
});

/**
 * Connects this machine to the cluster's network through `kubectl exec` in a pod, so no network route is needed in
 * either direction. `kubectl port-forward` is unsuitable, because it picks one pod and bypasses the Service.
 */
export class Tunnel {
  children = [];
  servers = [];

  /**
   * @param image any image that contains Node
   * @param hostAddress this machine's address on the cluster's network, if it has one
   */
  constructor(namespace, image, hostAddress) {
    Object.assign(this, { namespace, image, hostAddress });
  }

  async open() {
    const { namespace, image } = this;
    await until(() => namespace.get('serviceaccount', 'default').catch(() => false), 'the service account');
    await namespace.createObject(podFor(image));
    this.podIp = await until(
      async () => {
        const { phase, podIP, containerStatuses } = (await namespace.get('pod', NAME)).status;
        if (/Image/.test(containerStatuses?.[0].state.waiting?.reason))
          throw new Error(`The cluster cannot get the image ${image}. Load it there, or name another with --image.`);
        return phase === 'Running' && podIP;
      },
      'the tunnel to start',
      300_000,
    );
    this.serverFor = accept(await this.runInPod(`dial(${STDIO})`));
  }

  /** Returns a loopback port that forwards to an address in the cluster. */
  toCluster = (host, port) => this.listen(this.serverFor(address(host, port)), '127.0.0.1');

  /** Returns the `host:port` at which pods reach one of this machine's loopback ports. */
  async fromCluster(port) {
    const { hostAddress } = this;
    if (hostAddress) {
      const forward = (socket) => join(socket, connect({ host: '127.0.0.1', port, noDelay: true }));
      return address(hostAddress, await this.listen(createServer({ noDelay: true }, forward), hostAddress));
    }
    dial(await this.runInPod(`accept(${STDIO})('127.0.0.1:${port}').listen(${port})`));
    return address(this.podIp, port);
  }

  /** Starts the server on a free port, and returns that port. */
  async listen(server, host) {
    this.servers.push(server.listen(0, host));
    await once(server, 'listening');
    return server.address().port;
  }

  close() {
    for (const server of this.servers) server.close();
    for (const child of this.children) child.kill();
  }

  /** Runs the relay with this code in the pod. Returns its pipe after the HTTP/2 preface shows that it is running. */
  async runInPod(code) {
    const script = `${RELAY}\nprocess.stdin.on('end', () => process.exit());\n${code}`;
    const child = this.namespace.spawn('exec', '--stdin', NAME, '--', 'node', '--input-type=module', '-e', script);
    this.children.push(child);
    await once(child.stdout, 'readable');
    return Duplex.from({ readable: child.stdout, writable: child.stdin });
  }
}
