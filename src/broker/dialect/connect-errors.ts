import { withoutLogins } from '../../core/logging/log.js';
import { messageOf } from '../../core/problem/problem.js';

/** Returns the authentication mechanism that the broker refused or does not offer. */
export function refusedMechanism(error: unknown): string | undefined {
  return /mechanism (PLAIN|EXTERNAL)\b/.exec(messageOf(error))?.[1];
}

/** Explains why the broker refused a connection. amqplib reports only how far the handshake got. */
export function whyRefused(error: unknown): string | undefined {
  const cause = messageOf(error);
  if (cause.includes('EXTERNAL is not provided'))
    return 'The broker does not accept a certificate as a login: enable rabbitmq_auth_mechanism_ssl, and add EXTERNAL to auth_mechanisms';
  if (cause.includes('PLAIN is not provided'))
    return 'The broker does not accept passwords: set AMQP_CERT_FILE, and leave the login out of AMQP_URL';
  if (refusedMechanism(error) === 'EXTERNAL') return 'The broker has no user for the name in AMQP_CERT_FILE';
  if (cause.includes('ACCESS-REFUSED')) return 'The broker refused the user name or password in AMQP_URL';
  if (!cause.includes('Expected ConnectionOpenOk')) return undefined;
  return 'The vhost in AMQP_URL does not exist, or the user may not use it, or max-connections is reached';
}

/** Explains, for the log, why a connection failed or ended. */
export function explainConnectionError(error: unknown): string {
  const cause = messageOf(error);
  if (cause === 'connect ETIMEDOUT') return 'No AMQP broker responded at the host and port in AMQP_URL';
  return whyRefused(error) ?? withoutLogins(cause);
}
