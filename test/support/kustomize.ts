import { execFileSync } from 'node:child_process';
import { cpSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { parse, parseAllDocuments, stringify } from 'yaml';
import { ROOT, scratchFile, scratchFolder } from './scratch.js';

export const documentsIn = (text) => parseAllDocuments(text).map((document) => document.toJS());

const kubectl = (...words) =>
  execFileSync('kubectl', words, { encoding: 'utf8', env: { ...process.env, KUBECONFIG: scratchFile('empty', '') } });

/** Copies k8s/ and adapts it to kubectl 1.20, which Debian 12 ships. Its Kustomize has older names for two fields. */
function copyForOldKubectl() {
  const copy = scratchFolder();
  cpSync(join(ROOT, 'k8s'), copy, { recursive: true });
  for (const file of ['.', 'trial', 'cluster-operator'].map((folder) => join(copy, folder, 'kustomization.yaml'))) {
    const { resources, patches = [], ...rest } = parse(readFileSync(file, 'utf8'));
    const isBase = (path) => path.startsWith('.');
    const renamed = {
      bases: resources.filter(isBase),
      resources: resources.filter((path) => !isBase(path)),
      patchesStrategicMerge: patches.map(({ path }) => path),
    };
    writeFileSync(file, stringify({ ...rest, ...renamed }));
  }
  const base = join(copy, 'base/kustomization.yaml');
  writeFileSync(base, readFileSync(base, 'utf8').replace(/ +options:\n.*\n/, ''));
  return copy;
}

/** Returns the YAML that `kubectl apply -k` would send for a folder of k8s/. */
export function renderKustomization(folder) {
  const { minor } = JSON.parse(kubectl('version', '--client', '-o', 'json')).clientVersion;
  return kubectl('kustomize', join(parseInt(minor) < 21 ? copyForOldKubectl() : join(ROOT, 'k8s'), folder));
}

export const kustomize = (folder) => documentsIn(renderKustomization(folder));
