import { execFileSync, spawnSync } from 'node:child_process';
import { readdirSync, readFileSync, symlinkSync } from 'node:fs';
import { dirname, join, relative } from 'node:path';
import { describe, expect, it } from 'vitest';
import { ConfigFile } from '../../dist/core/config/config-file.js';
import { loadSettings } from '../../dist/core/config/load-settings.js';
import { KEEP_ALIVE_MS } from '../../dist/http/server/http-server.js';
import { runToEnd } from '../support/gateway.js';
import { documentsIn, kustomize } from '../support/kustomize.js';
import { PAGES } from '../support/manual.js';
import { memoryFor } from '../support/memory.js';
import { nodeWithTypeScript } from '../support/programs.js';
import { ROOT, scratchFile } from '../support/scratch.js';
import { useWorld } from '../support/world.js';

const world = useWorld({ env: false });
const MIB = 1024 * 1024;
const read = (path) => readFileSync(join(ROOT, path), 'utf8');
const [base, trial, operator] = ['.', 'trial', 'cluster-operator'].map(kustomize);
const extras = readdirSync(join(ROOT, 'k8s/extras')).flatMap((file) => documentsIn(read(`k8s/extras/${file}`)));
const find = (objects, kind, name = 'hopgate') =>
  objects.find(
    (object) =>
      object.kind === kind &&
      object.metadata.name.startsWith(name) &&
      (name !== 'hopgate' || !/metrics|rabbitmq|postgres/.test(object.metadata.name)),
  );
const { spec: pod, metadata: podMetadata } = find(base, 'Deployment').spec.template;
const [container] = pod.containers;
const configured = find(base, 'ConfigMap').data;
const portNamed = (name) => container.ports.find((port) => port.name === name).containerPort;

function moduleOf({ apiVersion, kind }) {
  const added = { monitoring: 'prometheus-operator', keda: 'keda', gateway: 'gateway-api' }[apiVersion.split('.')[0]];
  return `${added ? `@kubernetes-models/${added}` : 'kubernetes-models'}/${apiVersion}/${kind}`;
}

async function validate(object) {
  const Model = (await import(moduleOf(object)))[object.kind];
  new Model(object).validate();
}

/**
 * The schemas accept a misspelt field, but the generated types do not. This compiles the objects against those types.
 */
function typeErrors(objects) {
  const lines = objects.map(
    (object, n) => `export const o${n}: import('${moduleOf(object)}').I${object.kind} = ${JSON.stringify(object)};`,
  );
  const cwd = dirname(scratchFile('objects.mts', lines.join('\n')));
  symlinkSync(join(ROOT, 'node_modules'), join(cwd, 'node_modules'));
  const { stdout } = spawnSync(
    'node_modules/.bin/tsc',
    ['--noEmit', '--skipLibCheck', '--module', 'nodenext', 'objects.mts'],
    { cwd, encoding: 'utf8' },
  );
  return stdout.trim().split('\n');
}

describe('the manifests', () => {
  it('are valid according to the Kubernetes schemas', async () => {
    expect(base.map(({ kind }) => kind).sort()).toEqual([
      'ConfigMap',
      'ConfigMap',
      'Deployment',
      'HorizontalPodAutoscaler',
      'PodDisruptionBudget',
      'Service',
      'Service',
    ]);
    for (const object of [...base, ...trial, ...operator, ...extras]) await validate(object);
    await expect(validate({ ...find(base, 'Deployment'), spec: { replicas: 'two' } })).rejects.toThrow();
  });

  it('have no unknown field', () => {
    const misspelt = { ...find(base, 'PodDisruptionBudget'), spec: { maxUnavaliable: 1 } };
    expect(typeErrors([...base, ...trial, ...operator, ...extras, misspelt])).toEqual([
      expect.stringContaining('maxUnavaliable'),
    ]);
  });

  it('refer to labels, ports and names that exist', () => {
    const [api, metrics] = [find(base, 'Service'), find(base, 'Service', 'hopgate-metrics')];
    const selectors = [
      api.spec.selector,
      metrics.spec.selector,
      find(base, 'PodDisruptionBudget').spec.selector.matchLabels,
      find(extras, 'NetworkPolicy').spec.podSelector.matchLabels,
    ];
    for (const selector of selectors) expect(podMetadata.labels).toEqual(selector);
    expect([api, metrics].map(({ spec }) => String(portNamed(spec.ports[0].targetPort)))).toEqual([
      configured.PORT,
      configured.METRICS_PORT,
    ]);
    expect(container.envFrom[0].configMapRef.name).toBe(find(base, 'ConfigMap').metadata.name);
    expect(find(extras, 'Ingress').spec.rules[0].http.paths[0].backend.service).toEqual({
      name: api.metadata.name,
      port: { name: api.spec.ports[0].name },
    });
    expect(find(extras, 'HTTPRoute').spec.rules[0].backendRefs).toEqual([
      { name: api.metadata.name, port: api.spec.ports[0].port },
    ]);
    expect(metrics.metadata.labels).toEqual(find(extras, 'ServiceMonitor').spec.selector.matchLabels);
    expect(container.image).toBe(`hopgate:${JSON.parse(read('package.json')).version}`);
    expect(read('k8s/extras/prometheus-rule.yaml')).toBe(
      execFileSync(process.execPath, [...nodeWithTypeScript.slice(1), join(ROOT, 'scripts/prometheus-rule.ts')], {
        encoding: 'utf8',
      }),
    );
  });

  it('give the gateway memory for its budgets and time for its shutdown', () => {
    const settings = loadSettings(configured);
    expect(parseInt(container.resources.limits.memory) * MIB).toBeGreaterThan(memoryFor(settings));
    expect(settings.SHUTDOWN_GRACE_MS).toBeGreaterThan(settings.SHUTDOWN_HANDOVER_MS + settings.MAX_LEASE_MS);
    expect(settings.SHUTDOWN_HANDOVER_MS).toBeGreaterThan(KEEP_ALIVE_MS);
    expect(pod.terminationGracePeriodSeconds).toBeGreaterThan(
      Number(container.lifecycle.preStop.exec.command[1]) + settings.SHUTDOWN_GRACE_MS / 1000 + 2,
    );
  });

  const secondsToRestart = ({ periodSeconds, failureThreshold, timeoutSeconds = 1, terminationGracePeriodSeconds }) =>
    periodSeconds * failureThreshold + timeoutSeconds + (terminationGracePeriodSeconds ?? Infinity);

  it('restart a hung replica within a minute', () => {
    expect(secondsToRestart(container.livenessProbe)).toBeLessThan(60);
  });

  it('allow three minutes for a start on a slow node, and then restart the replica', () => {
    expect(Math.round(secondsToRestart(container.startupProbe) / 60)).toBe(3);
  });

  it('match the single file that npm run manifests renders', () => {
    expect(documentsIn(read('k8s/hopgate.yaml'))).toEqual(expect.arrayContaining(base));
    expect(documentsIn(read('k8s/hopgate.yaml'))).toHaveLength(base.length);
  });

  it('leave the number of replicas to the autoscaler', () => {
    expect(find(base, 'Deployment').spec).not.toHaveProperty('replicas');
    expect(find(base, 'HorizontalPodAutoscaler').spec.minReplicas).toBe(2);
  });

  it("build the broker's URLs from the cluster operator's Secret", () => {
    const secret = { username: 'default_user_a-B', password: 'c_D-e', host: 'rabbitmq.shop.svc', port: '5672' };
    const values = {};
    for (const { name, value, valueFrom } of find(operator, 'Deployment').spec.template.spec.containers[0].env)
      values[name] =
        value?.replace(/\$\((\w+)\)/g, (_, earlier) => values[earlier]) ?? secret[valueFrom.secretKeyRef.key];
    expect(loadSettings(values)).toMatchObject({
      AMQP_URL: 'amqp://default_user_a-B:c_D-e@rabbitmq.shop.svc:5672',
      MANAGEMENT_URL: 'http://rabbitmq.shop.svc:15672',
    });
  });

  it('point the trial gateway at the trial broker and database', () => {
    const { env } = find(trial, 'Deployment').spec.template.spec.containers[0];
    const broker = find(trial, 'StatefulSet', 'hopgate-rabbitmq').spec.template.spec.containers[0];
    const values = Object.fromEntries(
      env.map(({ name, value = '' }) => [name, value.replace('$(RABBITMQ_PASSWORD)', 'abc123')]),
    );
    expect(new URL(loadSettings(values).AMQP_URL)).toMatchObject({
      username: broker.env[0].value,
      password: 'abc123',
      host: find(trial, 'Service', 'hopgate-rabbitmq').metadata.name,
    });
    const postgres = find(trial, 'StatefulSet', 'hopgate-postgres').spec.template.spec.containers[0];
    const [user, host] = [postgres.env[0].value, find(trial, 'Service', 'hopgate-postgres').metadata.name];
    expect(loadSettings(values).DATABASE_URL).toBe(`postgres://${user}:abc123@${host}/${user}?sslmode=disable`);
    for (const server of [broker, postgres]) expect(env[0].valueFrom).toEqual(server.env[1].valueFrom);
  });
});

describe("the manifest's environment", () => {
  // Only HOST differs from the manifest. Tests stay on loopback, and the manifest's ports are free on this address.
  const HOST = '127.72.80.1';

  const [{ name: volume, mountPath }] = container.volumeMounts;
  const { data: files } = find(base, 'ConfigMap', pod.volumes.find(({ name }) => name === volume).configMap.name);
  const CONFIG_FILE = scratchFile('config.yaml', files[relative(mountPath, configured.CONFIG_FILE)]);

  it("starts a gateway that passes the manifest's probes on its ports, even while the broker is unavailable", async () => {
    const gateway = await world.startBehindProxy({
      ...configured,
      CONFIG_FILE,
      HOST,
      API_KEY: 'the-admin-key',
      TOKEN_SECRET: '5f1c9e0a7b3d48e6a2c4f8091b7d3e65',
    });
    const probe = async ({ path, port }) => (await fetch(`http://${HOST}:${portNamed(port)}${path}`)).status;
    const targets = [
      container.startupProbe.httpGet,
      container.livenessProbe.httpGet,
      container.readinessProbe.httpGet,
      find(extras, 'ServiceMonitor').spec.endpoints[0],
    ];
    expect(await Promise.all(targets.map(probe))).toEqual([200, 200, 200, 200]);
    expect(await Promise.all(['/metrics', '/v1/queues/a'].map((path) => probe({ path, port: 'http' })))).toEqual([
      401, 401,
    ]);
    gateway.proxy.close();
    await expect.poll(() => gateway.isReady()).toBe(false);
    expect(await Promise.all(targets.map(probe))).toEqual([200, 200, 200, 200]);
    expect(await gateway.stop()).toBe(0);
  });

  it('keeps a replica that has never reached the broker out of the Service', async () => {
    const gateway = await world.start({ AMQP_URL: 'amqp://127.0.0.1:1' }, { ready: false });
    expect((await gateway.get(container.readinessProbe.httpGet.path)).status).toBe(503);
  });

  it('refuses to start with no credentials in the Secret', async () => {
    expect(await runToEnd({ ...configured, CONFIG_FILE })).toEqual({
      code: 1,
      output: expect.stringContaining('no credentials are configured'),
    });
  });
});

it('uses the version from package.json in the docs, the rendered manifests and the build metric', async () => {
  const { version } = JSON.parse(read('package.json'));
  const texts = [...PAGES, 'k8s/hopgate.yaml'].map(read);
  const named = texts.flatMap((text) => [...text.matchAll(/\bhopgate[:-](\d+\.\d+\.\d+)/g)].map(([, found]) => found));
  expect([...new Set(named)]).toEqual([version]);
  expect(await (await world.start()).metric(`hopgate_build_info{version="${version}"}`)).toBe(1);
});

it('has a Compose file that mounts a valid config file and can be loaded with no variables set', () => {
  const text = read('compose.yaml');
  const { environment, volumes } = documentsIn(text)[0].services.hopgate;
  const [folder, mountPath] = volumes[0].split(':');
  expect(new ConfigFile(join(ROOT, folder, relative(mountPath, environment.CONFIG_FILE)), {}).isBlank).toBe(false);
  expect(text.match(/\$\{\w+(?!\w|:-)/g)).toBeNull();
});
