import { setTimeout as sleep } from 'node:timers/promises';

const replace = (signal) => async (stage, random) => {
  const index = random.between(0, stage.replicas.length - 1);
  const code = await stage.replicas[index].stop(signal);
  if (signal === 'SIGTERM' && code !== 0) throw new Error(`A drained replica exited with ${code}`);
  await stage.startReplica(index);
};

const alarm =
  (kind) =>
  async ({ broker }, random) => {
    await broker.alarm(kind, true);
    await sleep(random.between(300, 1500));
    await broker.alarm(kind, false);
  };

/** Each fault returns once what it broke is running again. */
export const FAULTS = {
  'replica killed': replace('SIGKILL'),
  'replica drained': replace('SIGTERM'),
  // In the middle of the next bytes that go to the broker, which are then certain to be lost.
  'link cut': async ({ proxies }, random) => {
    const proxy = random.pick(proxies);
    proxy.silence();
    await sleep(random.between(200, 500));
    proxy.cut();
  },
  'memory alarm': alarm('memory'),
  'disk alarm': alarm('disk'),
  'broker killed': async ({ broker, replicas, recoveriesMs }) => {
    await broker.kill();
    await broker.start();
    const started = Date.now();
    await Promise.all(replicas.map((replica) => replica.ready()));
    recoveriesMs.push(Date.now() - started);
  },
};
