import { execFileSync } from 'node:child_process';
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { scratchFolder } from './scratch.js';

/**
 * Creates NAME.pem and NAME.key for four names. `ca` signs `client` and `server`, which is valid for loopback.
 * `stranger` is self-signed and unrelated to the others.
 */
export function makeCertificates() {
  const folder = scratchFolder();
  const file = (name) => join(folder, name);
  const certify = (name, ...more) => {
    const key = ['-newkey', 'ec', '-pkeyopt', 'ec_paramgen_curve:prime256v1', '-nodes', '-keyout', file(`${name}.key`)];
    const words = ['req', '-x509', ...key, '-days', '2', '-subj', `/CN=${name}`, '-out', file(`${name}.pem`)];
    execFileSync('openssl', [...words, ...more], { stdio: 'ignore' });
  };
  const signed = ['-CA', file('ca.pem'), '-CAkey', file('ca.key'), '-addext', 'basicConstraints=CA:FALSE'];
  certify('ca');
  certify('stranger');
  certify('server', ...signed, '-addext', 'subjectAltName=IP:127.0.0.1,DNS:localhost');
  certify('client', ...signed);
  return { file, server: { cert: readFileSync(file('server.pem')), key: readFileSync(file('server.key')) } };
}
