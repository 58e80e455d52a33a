import fc from 'fast-check';
import { expect, it } from 'vitest';
import { checkHeaders, toTable } from '../../dist/core/message/field-table.js';
import { headersJson } from '../../dist/core/message/headers-json.js';
import { readTable } from '../../dist/core/message/read-fields.js';
import { WireWriter } from '../../dist/core/message/wire-writer.js';
import { memberSource } from '../../dist/core/input/json-walker.js';
import { runAtOnce } from '../../dist/core/input/steps.js';
import { encodeBody } from '../../dist/core/message/encode-body.js';
import { deliveryJson } from '../../dist/core/message/to-delivery.js';

it('preserves the source text of a JSON body from request to delivery', () => {
  const body = '{"id":9007199254740993, "price":1.50,"__proto__":1}';
  const source = `{"type":"a \\"body\\": 1","body": ${body} }`;
  const { content, contentType } = runAtOnce(encodeBody(memberSource(source, 'body'), undefined, 'body'));
  const fields = { exchange: '', routingKey: 'q', redelivered: false };
  expect(deliveryJson({ fields, content, properties: { contentType } }, false)).toContain(
    `"encoding":"json","body":${body}}`,
  );
});

it('returns any accepted headers unchanged after a conversion to AMQP and back', () => {
  const survives = fc.property(fc.dictionary(fc.oneof(fc.string(), fc.constant('!')), fc.jsonValue()), (headers) => {
    fc.pre(checkHeaders(headers) === undefined);
    const writer = new WireWriter();
    const bytes = writer.encode(() => writer.table(toTable(headers)));
    expect(headersJson(readTable(bytes, 4, bytes.length))).toBe(JSON.stringify(headers));
  });
  fc.assert(survives, { seed: 1, numRuns: 500 });
});
