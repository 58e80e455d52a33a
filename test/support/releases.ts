// Installs other releases into a cache: RabbitMQ from Debian or conda-forge, Node, Bun and Deno from conda-forge or
// npm, and Hopgate from git.
import { execFileSync } from 'node:child_process';
import { existsSync, mkdirSync, readFileSync, rmSync, symlinkSync, writeFileSync } from 'node:fs';
import { homedir, hostname } from 'node:os';
import { basename, join } from 'node:path';
import { installPrograms, pathOf } from './programs.js';
import { ROOT } from './scratch.js';

const CACHE = join(process.env.XDG_CACHE_HOME || join(homedir(), '.cache'), 'hopgate');

/** The Debian suite for each release, and the settings that restore upstream defaults which Debian has changed. */
const DEBIAN_RELEASES = {
  '4.0': { suite: 'trixie', config: [] },
  4.3: { suite: 'sid', config: ['deprecated_features.permit.transient_nonexcl_queues = false'] },
};

export const RABBITMQ_RELEASES = ['4.0', '4.2', '4.3'];

function run(program, ...words) {
  const env = { ...process.env, DEBIAN_FRONTEND: 'noninteractive', LC_ALL: 'C' };
  return execFileSync(pathOf(program), words, { encoding: 'utf8', env, maxBuffer: 1e8, stdio: 'pipe' });
}

/** Returns a cache folder. It is marked complete only after `make` finishes, so an interrupted install is repeated. */
function cached(name, make) {
  const folder = join(CACHE, name);
  if (existsSync(join(folder, 'complete'))) return folder;
  console.log(`Installing ${name} in ${folder}`);
  rmSync(folder, { recursive: true, force: true });
  mkdirSync(folder, { recursive: true });
  make(folder);
  writeFileSync(join(folder, 'complete'), '');
  return folder;
}

function debianMirror() {
  run('apt-get', '-qq', 'update');
  const sources = run('apt-get', 'indextargets', '--format', '$(REPO_URI)', 'Label: Debian', 'Identifier: Packages');
  const [mirror] = sources.split('\n');
  if (!mirror) throw new Error('apt has no Debian mirror. Set RABBITMQ_SBIN to a broker that is installed instead.');
  return mirror;
}

/**
 * Runs a script in a private mount namespace. Its mounts disappear when the process exits, so deleting the cache can
 * never delete the host's files.
 */
const privately = (script, ...words) => run('unshare', '--mount', 'sh', '-ec', script, 'sh', ...words);

function bootstrap(root, suite) {
  // Debian unstable is signed with keys that only the keyring of a newer Debian release contains.
  const keyring = () => join(installRoot('4.0'), 'root/usr/share/keyrings/debian-archive-keyring.gpg');
  const options = suite === 'sid' ? [`--keyring=${keyring()}`] : [];
  privately('exec "$@"', pathOf('debootstrap'), '--variant=minbase', ...options, suite, root, debianMirror());
  writeFileSync(join(root, 'usr/sbin/policy-rc.d'), '#!/bin/sh\nexit 101\n', { mode: 0o755 });
  privately(
    `mount --rbind /dev "$1/dev"; mount --rbind /proc "$1/proc"
     chroot "$1" apt-get -qq -o Acquire::Check-Valid-Until=false -o Acquire::Check-Date=false update
     chroot "$1" apt-get -qq install -y --no-install-recommends rabbitmq-server`,
    root,
  );
}

function installRoot(release) {
  if (process.getuid() !== 0) throw new Error(`RabbitMQ ${release} runs in a chroot, which needs root.`);
  return cached(`rabbitmq-${release}`, (folder) => bootstrap(join(folder, 'root'), DEBIAN_RELEASES[release].suite));
}

/**
 * Returns a script that runs a program in the chroot. It mounts HOME, which is the node's own folder, and the temporary
 * folder, which holds the files that the node's settings refer to.
 */
const wrapper = (root, program) => `#!/bin/sh
export RABBITMQ_CONFIG_FILES=/etc/rabbitmq/upstream.conf LC_ALL=C.UTF-8
exec unshare --mount sh -ec '
  for folder in /dev /proc /sys "\${TMPDIR:-/tmp}" "$HOME"; do mkdir -p "$0$folder"; mount --rbind "$folder" "$0$folder"; done
  exec ${pathOf('chroot')} "$0" "$@"' '${root}' ${program} "$@"
`;

async function installDebianRabbitMq(release) {
  await installPrograms({ debootstrap: 'debootstrap' });
  const folder = installRoot(release);
  const [root, sbin] = [join(folder, 'root'), join(folder, 'sbin')];
  const status = readFileSync(join(root, 'var/lib/dpkg/status'), 'utf8');
  const [, version] = /^Package: rabbitmq-server\n(?:.+\n)*?Version: (.+)/m.exec(status);
  if (!version.startsWith(`${release}.`))
    throw new Error(`Debian ${DEBIAN_RELEASES[release].suite} now has RabbitMQ ${version}, not ${release}.`);
  mkdirSync(sbin, { recursive: true });
  writeFileSync(join(root, 'etc/hosts'), `127.0.0.1 localhost ${hostname()}\n`);
  writeFileSync(join(root, 'etc/rabbitmq/upstream.conf'), [...DEBIAN_RELEASES[release].config, ''].join('\n'));
  for (const program of ['/usr/lib/rabbitmq/bin/rabbitmq-server', '/usr/bin/epmd'])
    writeFileSync(join(sbin, basename(program)), wrapper(root, program), { mode: 0o755 });
  return sbin;
}

function installFromConda(folder, spec) {
  const prefix = join(folder, 'prefix');
  run(
    'micromamba',
    'create',
    '--yes',
    '--quiet',
    '--prefix',
    prefix,
    '--override-channels',
    '--channel',
    'conda-forge',
    spec,
  );
  return prefix;
}

/** Installs RabbitMQ from conda-forge, which needs neither root nor a chroot. */
function installCondaRabbitMq(release) {
  if (!pathOf('micromamba'))
    throw new Error(`RabbitMQ ${release} comes from conda-forge, which needs micromamba on the PATH.`);
  const folder = cached(`rabbitmq-${release}-conda-forge`, (folder) => {
    const prefix = installFromConda(folder, `rabbitmq-server=${release}`);
    mkdirSync(join(folder, 'sbin'));
    // The broker must use the Erlang that was installed with it, not the system's.
    for (const program of ['lib/rabbitmq/sbin/rabbitmq-server', 'bin/epmd']) {
      const script = `#!/bin/sh\nexport PATH='${prefix}/bin':"$PATH" LC_ALL=C.UTF-8\nexec '${prefix}/${program}' "$@"\n`;
      writeFileSync(join(folder, 'sbin', basename(program)), script, { mode: 0o755 });
    }
  });
  return join(folder, 'sbin');
}

/** Returns a value for RABBITMQ_SBIN. */
export async function installRabbitMq(release) {
  return release in DEBIAN_RELEASES ? installDebianRabbitMq(release) : installCondaRabbitMq(release);
}

function installCondaNode(major) {
  const folder = cached(`node-${major}-conda-forge`, (folder) => {
    const prefix = installFromConda(folder, `nodejs=${major}`);
    // Only `node` is linked. The prefix also contains openssl and other programs that would shadow the system's on the
    // PATH.
    mkdirSync(join(folder, 'bin'));
    symlinkSync(join(prefix, 'bin/node'), join(folder, 'bin/node'));
  });
  return join(folder, 'bin');
}

function installNpmNode(major) {
  const name = `node-linux-${process.arch}`;
  console.log(`With no micromamba on the PATH, Node ${major} is npm's ${name}, which a third party packs.`);
  const folder = cached(`node-${major}`, (prefix) =>
    run('npm', 'install', '--prefix', prefix, '--no-save', '--no-audit', '--no-fund', `${name}@${major}`),
  );
  return join(folder, 'node_modules', name, 'bin');
}

/** Installs Node and returns the folder that contains `node`. Debian's stable suites have no release this recent. */
export function installNode(major) {
  return pathOf('micromamba') ? installCondaNode(major) : installNpmNode(major);
}

/** Installs `bun` or `deno`, and returns the program's path. Without micromamba, it is its makers' npm package. */
export function installRuntime(name) {
  if (pathOf('micromamba'))
    return join(
      cached(`${name}-conda-forge`, (folder) => installFromConda(folder, name)),
      'prefix/bin',
      name,
    );
  const folder = cached(name, (prefix) =>
    run('npm', 'install', '--prefix', prefix, '--no-save', '--no-audit', '--no-fund', name),
  );
  return join(folder, 'node_modules/.bin', name);
}

/** Builds a commit of this repository with its own lockfile, and returns its folder. */
export function installHopgate(commit) {
  return cached(`hopgate-${commit}`, (folder) => {
    const archive = join(folder, 'source.tar');
    run('git', '-C', ROOT, 'archive', '--output', archive, commit);
    run('tar', '--extract', '--file', archive, '--directory', folder);
    run('npm', 'ci', '--prefix', folder, '--include=dev', '--ignore-scripts', '--no-audit', '--no-fund');
    run('npm', 'run', '--prefix', folder, 'build');
  });
}
