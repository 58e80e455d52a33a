import { createSecureContext } from 'node:tls';
import { splitList } from '../../core/config/setting-checks.js';
import type { Settings } from '../../core/config/settings.js';
import { checkCertificates } from '../../core/input/certificates.js';
import { readSettingFile } from '../../core/input/read-file.js';
import { messageOf } from '../../core/problem/problem.js';
import { StartError } from '../../core/problem/start-error.js';
import { Login } from './login.js';

export interface ConnectionOptions {
  endpoints: { url: string; login: Login }[];
  tls: { ca?: string; cert?: string; key?: string };
  heartbeatSeconds: number;
  /** Set for a connection that carries no work, so that its failures are not logged. */
  quiet?: boolean;
  /** Set for a connection that the replica needs in order to be ready. */
  essential?: boolean;
  /** Called when the broker is reachable but refuses the connection. */
  onConnectionRefused?: () => void;
}

export function connectionOptions(settings: Settings): ConnectionOptions {
  const read = (name: 'AMQP_CA_FILE' | 'AMQP_CERT_FILE' | 'AMQP_KEY_FILE'): string | undefined => {
    const path = settings[name];
    return path && readSettingFile(name, path, (text) => text);
  };
  const tls = { ca: read('AMQP_CA_FILE'), cert: read('AMQP_CERT_FILE'), key: read('AMQP_KEY_FILE') };
  const certificateError = tls.ca === undefined ? undefined : checkCertificates(tls.ca);
  if (certificateError) throw new StartError(`AMQP_CA_FILE ${certificateError}`);
  try {
    createSecureContext(tls);
  } catch (error) {
    throw new StartError(`AMQP_CERT_FILE and AMQP_KEY_FILE must be a PEM certificate and its key: ${messageOf(error)}`);
  }
  const endpoints = splitList(settings.AMQP_URL).map((url) => ({
    url,
    login: new Login(new URL(url), tls.cert !== undefined),
  }));
  return { endpoints, tls, heartbeatSeconds: 5 };
}

export function vhostOf(settings: Settings): string {
  const [url = ''] = splitList(settings.AMQP_URL);
  return decodeURIComponent(new URL(url).pathname.slice(1)) || '/';
}
