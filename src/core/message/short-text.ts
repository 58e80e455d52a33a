/*
 * AMQP says that properties and header names are UTF-8, but the broker does not check that. Some clients send raw
 * bytes, for example a UUID as the correlation id. In such a string, each byte above 0x7f is kept as an unpaired
 * surrogate from U+DC80 to U+DCFF. Valid UTF-8 never decodes to one, so the string can be written back exactly.
 */
import { isUtf8 } from 'node:buffer';

const SURROGATE_BASE = 0xdc00;
const RAW_BYTES = /^[\0-\x7f\udc80-\udcff]*$/;

/** Returns undefined if the bytes are not valid UTF-8. */
export function decodeUtf8(bytes: Buffer, start: number, end: number): string | undefined {
  const text = bytes.toString('utf8', start, end);
  return !text.includes('\ufffd') || isUtf8(bytes.subarray(start, end)) ? text : undefined;
}

export function decodeShortText(bytes: Buffer, start: number, end: number): string {
  return (
    decodeUtf8(bytes, start, end) ??
    String.fromCharCode(...Array.from(bytes.subarray(start, end), (byte) => byte + (byte < 0x80 ? 0 : SURROGATE_BASE)))
  );
}

/** Returns the encoding that restores the original bytes. Node's Latin-1 writes the low byte of each character. */
export function encodingOf(text: string): 'utf8' | 'latin1' {
  return text.isWellFormed() || !RAW_BYTES.test(text) ? 'utf8' : 'latin1';
}

/** Returns the text as JSON shows it, with U+FFFD in place of bytes that are not UTF-8. */
export function readable<Text extends string | undefined>(text: Text): Text {
  return text === undefined || text.isWellFormed() ? text : (Buffer.from(text, encodingOf(text)).toString() as Text);
}
