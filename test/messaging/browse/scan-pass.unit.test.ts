import { expect, it } from 'vitest';
import { ScanPass } from '../../../dist/messaging/browse/scan-pass.js';
import { range } from '../../support/until.js';

it.each([true, false])(
  'ends a pass that copies if a message left the queue after it was counted, with holdsCopies %s',
  async (holdsCopies) => {
    const ready = range(40).map((n) => ({ n, fields: {}, properties: {}, content: Buffer.alloc(1) }));
    const scan = {
      countReady: async () => ready.length,
      take: async (count, visit) => ready.splice(0, count).map(visit).length,
      ack: async () => {},
    };
    let copies = 0;
    const copying = {
      async requeue(message) {
        if (++copies > 200) throw new Error('The pass does not end');
        ready.push({ ...message, isCopy: true });
      },
      isCopy: ({ isCopy = false }) => isCopy,
      holdsCopies,
      hasDeliveryLimit: true,
    };
    const selector = { max: 1, matches: () => false };
    const { failure } = await new ScanPass(scan, selector, new AbortController().signal, copying).run(41, false);
    expect([failure, copies]).toEqual([undefined, holdsCopies ? 40 : 41]);
  },
);
