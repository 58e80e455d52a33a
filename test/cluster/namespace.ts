import { execFile, spawn } from 'node:child_process';
import { promisify } from 'node:util';
import { tiedToThisProcess } from '../support/programs.js';
import { scratchFile } from '../support/scratch.js';

/** The test's own namespace, under the restricted Pod Security Standard. Every kubectl command is scoped to it. */
export class Namespace {
  constructor({ kubeconfig, context, name }) {
    this.name = name;
    this.flags = ['--kubeconfig', kubeconfig, ...(context ? ['--context', context] : []), '--namespace', name];
  }

  async create() {
    const labels = Object.fromEntries(
      ['enforce', 'warn'].map((mode) => [`pod-security.kubernetes.io/${mode}`, 'restricted']),
    );
    await this.createObject({ apiVersion: 'v1', kind: 'Namespace', metadata: { name: this.name, labels } });
  }

  /**
   * Deletes the pods, and then the namespace. If Kubernetes finds a pod in a namespace that it is deleting, it waits
   * for half of that pod's grace period before it checks again.
   */
  async delete() {
    await this.kubectl('delete', 'deployments,replicasets', '--all');
    await this.kubectl('delete', 'pods', '--all', '--now');
    await this.kubectl('delete', 'namespace', this.name, '--ignore-not-found', '--timeout=170s');
  }

  /** Runs kubectl and returns `stdout` and `stderr`. If kubectl fails, the error includes both. */
  kubectl(...words) {
    return promisify(execFile)('kubectl', [...this.flags, ...words], { maxBuffer: 1e8 }).catch((error) => {
      const output = error.code === 'ENOENT' ? 'It is not on the PATH.' : error.stderr + error.stdout;
      throw new Error(`kubectl ${words.join(' ').slice(0, 200)} failed:\n${output}`);
    });
  }

  /** Starts kubectl with pipes for its standard input and output. */
  spawn = (...words) =>
    spawn(...tiedToThisProcess(['kubectl', ...this.flags, ...words]), { stdio: ['pipe', 'pipe', 'inherit'] });

  get = async (...words) => JSON.parse((await this.kubectl('get', ...words, '--output=json')).stdout);

  createObject = (object, ...words) =>
    this.kubectl('create', '--filename', scratchFile('object.json', JSON.stringify(object)), ...words);
}
