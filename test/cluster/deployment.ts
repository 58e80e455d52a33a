import { randomBytes } from 'node:crypto';
import { cpSync, readFileSync, writeFileSync } from 'node:fs';
import { connect } from 'node:net';
import { join } from 'node:path';
import { createInterface } from 'node:readline';
import { setTimeout as sleep } from 'node:timers/promises';
import { Client } from '../support/gateway.js';
import { ROOT, scratchFolder } from '../support/scratch.js';
import { until } from '../support/until.js';
import { Namespace } from './namespace.js';
import { Tunnel } from './tunnel.js';

const { version } = JSON.parse(readFileSync(join(ROOT, 'package.json'), 'utf8'));
const DEFAULT_IMAGE = `hopgate:${version}`;

export const isReady = ({ status }) =>
  status.conditions?.some(({ type, status }) => type === 'Ready' && status === 'True');
export const restartsOf = ({ status }) => status.containerStatuses[0].restartCount;

/** Like `until`, but pauses between probes. A probe may run kubectl, which takes CPU time from the cluster. */
export const eventually = (probe, what, timeoutMs = 420_000) =>
  until(async () => (await probe()) || sleep(1000), what, timeoutMs);

/** Applies a copy of k8s/ to a cluster as a user would, and provides access to its pods. */
export class Deployment {
  version = version;
  key = randomBytes(24).toString('hex');
  headers = { authorization: `Bearer ${this.key}` };
  folder = scratchFolder();

  constructor({ image = DEFAULT_IMAGE, hostAddress, ...cluster }) {
    this.namespace = new Namespace(cluster);
    this.tunnel = new Tunnel(this.namespace, image, hostAddress);
    cpSync(join(ROOT, 'k8s'), this.folder, { recursive: true });
    if (image === DEFAULT_IMAGE) return;
    const [, name, tag = 'latest'] = /^(.+?)(?::([\w.-]+))?$/.exec(image);
    this.edit('base/kustomization.yaml', (text) =>
      text.replace(/newName: .*\n( +)newTag: .*/, `newName: ${name}\n$1newTag: '${tag}'`),
    );
    this.edit('hopgate.yaml', (text) => text.replace(DEFAULT_IMAGE, image));
  }

  /** @param brokerUrl the URL of a broker on this machine's loopback interface */
  async create(brokerUrl) {
    const { namespace, tunnel } = this;
    await tunnel.open();
    const { host, port } = new URL(brokerUrl);
    // On an emulated node a pod can pause for longer than the default heartbeats allow.
    const AMQP_URL = `${brokerUrl.replace(host, await tunnel.fromCluster(port))}?heartbeat=60`;
    await namespace.createObject({
      apiVersion: 'v1',
      kind: 'Secret',
      metadata: { name: 'hopgate' },
      stringData: { AMQP_URL, API_KEY: this.key },
    });
    this.applied = await this.apply();
    const { clusterIP, ports } = (await namespace.get('service', 'hopgate')).spec;
    this.servicePort = await tunnel.toCluster(clusterIP, ports[0].port);
    await this.settled(2);
  }

  edit(file, change) {
    const path = join(this.folder, file);
    writeFileSync(path, change(readFileSync(path, 'utf8')));
  }

  apply = () => this.namespace.kubectl('apply', '--kustomize', this.folder);

  pods = async () => (await this.namespace.get('pods', '--selector=app.kubernetes.io/name=hopgate')).items;

  /**
   * Waits until `count` pods are ready in the Service, none is starting, and exactly `leaving` pods are terminating.
   * Returns the ready pods.
   */
  settled(count, leaving = 0) {
    return eventually(async () => {
      const all = await this.pods();
      const staying = all.filter(({ metadata }) => !metadata.deletionTimestamp);
      const isSettled = staying.length === count && all.length === count + leaving && staying.every(isReady);
      return isSettled && (await this.endpoints('hopgate')).filter(({ ready }) => ready).length === count && staying;
    }, `${count} ready pods, and ${leaving} that are ending`);
  }

  /** Scales through the autoscaler, because the autoscaler would undo a `kubectl scale`. */
  scale(count) {
    const patch = JSON.stringify({ spec: { minReplicas: count, maxReplicas: count } });
    return this.namespace.kubectl('patch', 'hpa', 'hopgate', '--patch', patch);
  }

  /** Returns a Service's endpoints, as kube-proxy, DNS and Prometheus see them. */
  async endpoints(service) {
    const { items } = await this.namespace.get('endpointslices', `--selector=kubernetes.io/service-name=${service}`);
    return items.flatMap(({ endpoints, ports }) =>
      (endpoints ?? []).map(({ addresses, conditions }) => ({
        host: addresses[0],
        port: ports[0].port,
        ...conditions,
      })),
    );
  }

  connect = () => connect({ port: this.servicePort, host: '127.0.0.1', noDelay: true });

  /** Returns a client for the Service, or for one pod. The client opens a new connection for each request. */
  async client(pod) {
    const port = pod ? await this.tunnel.toCluster(pod.status.podIP, 3000) : this.servicePort;
    return new Client(`http://127.0.0.1:${port}`, this.headers, false);
  }

  /** Returns the metrics of each pod behind the metrics Service, as text. */
  async scrape() {
    const scrapeOne = async ({ host, port }) => {
      const url = `http://127.0.0.1:${await this.tunnel.toCluster(host, port)}/metrics`;
      return (await fetch(url, { headers: { connection: 'close' } })).text();
    };
    return Promise.all((await this.endpoints('hopgate-metrics')).map(scrapeOne));
  }

  /** Waits until the pod has logged this text. */
  async logged(pod, text) {
    const child = this.namespace.spawn('logs', '--follow', pod.metadata.name);
    for await (const line of createInterface(child.stdout)) if (line.includes(text)) return void child.kill();
    throw new Error(`${pod.metadata.name} ended before it logged "${text}"`);
  }

  /** Returns the pod list, warning events and recent logs, to help diagnose a failed test. */
  async describe() {
    const { namespace } = this;
    const logs = ['logs', '--selector=app.kubernetes.io/name=hopgate', '--prefix', '--tail=20', '--ignore-errors'];
    const commands = [['get', 'pods'], ['get', 'events', '--field-selector=type=Warning'], logs];
    const outputs = await Promise.allSettled(commands.map((words) => namespace.kubectl(...words)));
    return outputs.map(({ value, reason }) => value?.stdout ?? reason.message).join('\n');
  }
}
