import { expect, it } from 'vitest';
import { LargeChecks } from '../../../dist/messaging/schemas/large-checks.js';
import { inTime } from '../../support/until.js';

const source = JSON.stringify({ root: 'root', schemas: { root: { pattern: '^(a+)+$' } } });
const questionOf = (body) => ({ source, content: Buffer.from(JSON.stringify(body)) });

it('aborts a check that would never finish, and runs the next check in a new thread', async () => {
  const checks = new LargeChecks(300);
  await expect(checks.check(questionOf(`${'a'.repeat(100)}!`))).rejects.toMatchObject({
    code: 'too-large',
    message: expect.stringContaining('took over 300 ms'),
  });
  const faults = await inTime(2000, (timeoutMs) => Object.assign(checks, { timeoutMs }).check(questionOf('b')));
  expect(faults).toEqual([{ field: '', message: expect.stringContaining('must match pattern') }]);
});
