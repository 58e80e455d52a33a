import { connect } from 'amqplib';
import { range } from '../../test/support/until.js';
import { compare } from '../compare.js';
import { consumeNatively, pullOneByOne } from '../consuming.js';
import { figure, median } from '../figures.js';

async function roundTripMs(amqp) {
  const channel = await amqp.createChannel();
  const times = [];
  for (const n of range(200)) {
    const started = performance.now();
    await channel.prefetch(1);
    times[n] = performance.now() - started;
  }
  await channel.close();
  return median(times);
}

/** Measures workers that pull one job at a time. The gateway and amqplib are both 2 ms away from the broker. */
export async function workers(stage) {
  const url = await stage.startSlowLink();
  const gateway = await stage.startGateway({ AMQP_URL: url });
  const amqp = await connect(url, { noDelay: true });
  stage.stops.push(() => amqp.close());
  const rows = ['classic', 'quorum'].flatMap((type) =>
    [false, true].flatMap((ackInPull) =>
      [8, 32, 256].map((count) => {
        const options = { type, count: { 8: 3000, 32: 8000, 256: 12_000 }[count] };
        return [
          `${type}, ${count} workers, ${ackInPull ? 'ack in pull' : 'pull then ack'}`,
          () => pullOneByOne(stage, gateway, { ...options, workers: count, ackInPull }),
          `amqplib, prefetch ${count}`,
          () => consumeNatively(stage, { ...options, amqp, prefetch: count }),
          count === 32 && (ackInPull ? 0.45 : 0.25),
        ];
      }),
    ),
  );
  await compare(
    stage,
    `One job a pull, with a round trip to the broker of ${figure(await roundTripMs(amqp))} ms`,
    rows,
  );
}
