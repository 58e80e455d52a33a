import { execFile, spawn } from 'node:child_process';
import { randomUUID } from 'node:crypto';
import { promisify } from 'node:util';
import { tiedToThisProcess } from '../support/programs.js';
import { scratchFile } from '../support/scratch.js';

/** A namespace of its own, under the restricted Pod Security Standard. Every kubectl command goes through it. */
export class Namespace {
  name = `hopgate-test-${randomUUID().slice(0, 8)}`;

  constructor({ kubeconfig, context }) {
    this.flags = ['--kubeconfig', kubeconfig, ...(context ? ['--context', context] : []), '--namespace', this.name];
  }

  async create() {
    const labels = Object.fromEntries(
      ['enforce', 'warn'].map((mode) => [`pod-security.kubernetes.io/${mode}`, 'restricted']),
    );
    await this.createObject({ apiVersion: 'v1', kind: 'Namespace', metadata: { name: this.name, labels } });
  }

  /** Returns once it is gone. A pod that a failed test left with a lease would otherwise hold that up for 25 minutes. */
  async delete() {
    await this.kubectl('delete', 'namespace', this.name, '--ignore-not-found', '--wait=false');
    await this.kubectl('delete', 'pods', '--all', '--now', '--wait=false');
    await this.kubectl('delete', 'namespace', this.name, '--ignore-not-found', '--timeout=170s');
  }

  /** Returns `stdout` and `stderr`, or throws with both. */
  kubectl(...words) {
    return promisify(execFile)('kubectl', [...this.flags, ...words], { maxBuffer: 1e8 }).catch(({ stdout, stderr }) => {
      throw new Error(`kubectl ${words.join(' ').slice(0, 200)} failed:\n${stderr}${stdout}`);
    });
  }

  /** Starts a kubectl whose standard input and output are pipes. */
  spawn = (...words) =>
    spawn(...tiedToThisProcess(['kubectl', ...this.flags, ...words]), { stdio: ['pipe', 'pipe', 'inherit'] });

  get = async (...words) => JSON.parse((await this.kubectl('get', ...words, '--output=json')).stdout);

  createObject = (object, ...words) =>
    this.kubectl('create', '--filename', scratchFile('object.json', JSON.stringify(object)), ...words);
}
