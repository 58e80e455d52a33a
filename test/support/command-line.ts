import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { MAIN } from './gateway.js';
import { scratchFolder } from './scratch.js';

const shellWord = (word) => `'${String(word).replaceAll("'", "'\\''")}'`;

/**
 * Returns a function that starts `hopgate` with the world's gateway.
 * - `input` is written to standard input, which then ends. With `null`, it stays open.
 * - `terminal` runs the command on a pseudo-terminal, whose whole output is in `stdout`. `shell` is appended to it.
 * - `reads: false` leaves standard output unread.
 */
export const commandLine =
  (world) =>
  (words, { input = '', env, terminal = false, shell = '', reads = true, node = [] } = {}) => {
    const command = [process.execPath, ...node, MAIN, ...words];
    const [program, ...rest] = terminal
      ? ['script', '-qec', `${command.map(shellWord).join(' ')} ${shell}`, '/dev/null']
      : command;
    const child = spawn(program, rest.map(String), {
      cwd: scratchFolder(),
      env: { PATH: process.env.PATH, HOPGATE_URL: world.gateway?.url, ...env },
      // Its own process group lets a test send Ctrl-C as a terminal does.
      detached: true,
    });
    world.later(() => child.kill('SIGKILL'));
    const run = { child, stdout: '', stderr: '', pressCtrlC: () => process.kill(-child.pid, 'SIGINT') };
    run.read = () => child.stdout.setEncoding('utf8').on('data', (text) => (run.stdout += text));
    run.lines = () =>
      run.stdout
        .split('\n')
        .slice(0, -1)
        .map((line) => JSON.parse(line));
    if (reads) run.read();
    child.stderr.setEncoding('utf8').on('data', (text) => (run.stderr += text));
    child.stdin.on('error', () => {});
    if (input !== null && !terminal) child.stdin.end(input);
    run.ended = once(child, 'close').then(([code]) => Object.assign(run, { code }));
    return run;
  };
