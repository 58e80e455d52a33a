/** Uses the client's main paths in any runtime, and returns what happened. */
export async function mainPaths({ Hopgate, bytesOf }, { url, closedUrl, key, queue, stream }) {
  const keys = ['an-expired-key', key];
  const hopgate = new Hopgate({ url, key: async () => keys.shift() });
  const [jobs, results] = [hopgate.queue(queue), hopgate.queue(stream)];
  const codeOf = (promise) =>
    promise.then(
      () => 'ok',
      (error) => `${error.code} ${error.published}`,
    );

  const published = await Promise.all(
    [0, 1, 2, 3].map((n) => codeOf(jobs.publish({ body: n, priority: n === 2 ? -1 : 0 }))),
  );
  const peeked = [];
  for await (const { body } of jobs.peekAll()) peeked.push(body);

  const outcomes = [];
  const worker = jobs.work(
    async ({ body, attempt }) => {
      if (body === 1 && attempt === 1) throw new Error('Once');
      await results.publish({ body: Uint8Array.of(255, body) });
    },
    {
      concurrency: 2,
      retryDelayMs: 0,
      onError: () => {},
      onSettled: ({ body }, outcome) => outcomes.push(`${body} ${outcome}`),
    },
  );
  const received = [];
  for await (const delivery of hopgate.stream(stream).subscribe({ from: 'first' }))
    if (received.push(bytesOf(delivery).join()) === 3) break;
  await worker.stop();

  const controller = new AbortController();
  const onReady = () => setTimeout(() => controller.abort());
  for await (const delivery of hopgate.stream(stream).subscribe({ signal: controller.signal, onReady }))
    received.push(delivery);

  const unreachable = await codeOf(
    new Hopgate({ url: closedUrl }).queue(queue).publish({ body: 1 }, { deadlineMs: 0 }),
  );
  return { published, peeked, outcomes: outcomes.sort(), received: received.sort(), unreachable };
}
