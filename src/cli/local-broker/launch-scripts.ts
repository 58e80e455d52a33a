import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { DOCKER_IMAGE } from './find-runtime.js';

export interface BrokerPorts {
  amqp: number;
  management: number;
  distribution: number;
  epmd: number;
}

export interface NodeOptions {
  /** The folder for the broker's data, settings and log. */
  folder: string;
  /** The Erlang node's name. RabbitMQ ties its data to this name, so the name must not change between runs. */
  name?: string;
  /** Additional lines for rabbitmq.conf. */
  config?: string[];
  /** The content of advanced.config. */
  advancedConfig?: string;
  /** The port of a running epmd. Set it to join the cluster that uses that epmd. */
  epmdPort?: number;
  cookie?: string;
  /** Additional environment variables for the node. */
  environment?: Record<string, string>;
}

export interface Launch {
  script: string;
  environment: Record<string, string>;
}

/*
 * Each script reads its standard input, which is a pipe from this process, and stops the broker when the pipe closes.
 * The broker therefore stops even if this process receives SIGKILL. Each script leads its own process group, so `kill
 * 0` kills whatever remains of that group.
 */
const INSTALLED_SCRIPT = `
  exec 3<&0
  if [ -n "$OWN_EPMD" ]; then PATH="\${SERVER%/*}:$PATH" epmd -port "$ERL_EPMD_PORT" & fi
  "$SERVER" & server=$!
  { read -r _ <&3; kill "$server"; sleep 20; kill -9 0; } &
  wait "$server"
  kill -9 0`;

const DOCKER_SCRIPT = `
  exec 3<&0
  docker run --rm --name "$CONTAINER" --hostname hopgate --user "$(id -u):$(id -g)" -v "$FOLDER:/var/lib/rabbitmq" \\
    -p "127.0.0.1:$AMQP_PORT:5672" -p "127.0.0.1:$MANAGEMENT_PORT:15672" ${DOCKER_IMAGE} & server=$!
  { read -r _ <&3; docker stop "$CONTAINER"; kill -9 0; } &
  wait "$server"
  kill -9 0`;

export function dockerLaunch({ folder }: NodeOptions, ports: BrokerPorts): Launch {
  const environment = {
    CONTAINER: `hopgate-broker-${ports.amqp}`,
    FOLDER: folder,
    AMQP_PORT: String(ports.amqp),
    MANAGEMENT_PORT: String(ports.management),
  };
  return { script: DOCKER_SCRIPT, environment };
}

/**
 * Writes the node's config files and returns its launch script. Every path is set explicitly, so that the node never
 * reads or changes the files of a system-wide RabbitMQ.
 */
export function installedLaunch(server: string, options: NodeOptions, ports: BrokerPorts): Launch {
  const { folder, name = 'hopgate', config = [], advancedConfig = '[].', epmdPort, cookie } = options;
  const write = (file: string, ...lines: string[]): string => {
    writeFileSync(join(folder, file), `${lines.join('\n')}\n`, { mode: 0o600 });
    return join(folder, file);
  };
  if (cookie) write('.erlang.cookie', cookie);
  const environment = {
    ...options.environment,
    SERVER: server,
    OWN_EPMD: epmdPort ? '' : 'yes',
    HOME: folder,
    ERL_EPMD_PORT: String(epmdPort ?? ports.epmd),
    ERL_EPMD_ADDRESS: '127.0.0.1',
    ERL_CRASH_DUMP_SECONDS: '0',
    RABBITMQ_NODENAME: `${name}@localhost`,
    RABBITMQ_DIST_PORT: String(ports.distribution),
    RABBITMQ_MNESIA_BASE: join(folder, 'data'),
    RABBITMQ_LOG_BASE: folder,
    RABBITMQ_LOGS: '-',
    RABBITMQ_PID_FILE: join(folder, 'broker.pid'),
    RABBITMQ_CONF_ENV_FILE: write('rabbitmq-env.conf'),
    RABBITMQ_ADVANCED_CONFIG_FILE: write('advanced.config', advancedConfig),
    RABBITMQ_ENABLED_PLUGINS_FILE: write('enabled_plugins', '[rabbitmq_management].'),
    RABBITMQ_CONFIG_FILE: write(
      'rabbitmq.conf',
      `listeners.tcp.1 = 127.0.0.1:${ports.amqp}`,
      'management.tcp.ip = 127.0.0.1',
      `management.tcp.port = ${ports.management}`,
      ...config,
    ),
    // Idle Erlang schedulers busy-wait by default, which starves the gateway of CPU on a small machine.
    RABBITMQ_SERVER_ADDITIONAL_ERL_ARGS:
      '-kernel inet_dist_use_interface {127,0,0,1} +sbwt none +sbwtdcpu none +sbwtdio none',
  };
  return { script: INSTALLED_SCRIPT, environment };
}
