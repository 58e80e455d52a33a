const [LF, CR] = [0x0a, 0x0d];
const BYTE_ORDER_MARK = Buffer.from('\ufeff');
// The largest body that a gateway accepts is 256 MiB, which base64 makes a third longer.
const MAX_LINE_BYTES = 384 * 1024 * 1024;

export interface Line {
  number: number;
  /** Undefined if the line is too long to read. */
  bytes?: Buffer;
}

/** Detects UTF-16, which Windows PowerShell writes, by its byte-order mark or by the zero in its first character. */
function utf16Of([first, second]: Buffer): string | undefined {
  if ((first === 0xff && second === 0xfe) || (first !== 0 && second === 0)) return 'utf-16le';
  return (first === 0xfe && second === 0xff) || (first === 0 && second !== 0) ? 'utf-16be' : undefined;
}

async function* asUtf8(input: AsyncIterable<Buffer>): AsyncGenerator<Buffer> {
  let start: Buffer | undefined = Buffer.alloc(0);
  let decoder: InstanceType<typeof TextDecoder> | undefined;
  for await (let chunk of input) {
    if (start) {
      chunk = Buffer.concat([start, chunk]);
      start = chunk.length < 2 ? chunk : undefined;
      if (start) continue;
      const encoding = utf16Of(chunk);
      decoder = encoding ? new TextDecoder(encoding) : undefined;
    }
    yield decoder ? Buffer.from(decoder.decode(chunk, { stream: true })) : chunk;
  }
  yield start ?? Buffer.from(decoder?.decode() ?? '');
}

/** Files that were joined with `cat` have a byte-order mark on more than their first line. */
function withoutMark(bytes: Buffer): Buffer {
  return bytes.subarray(0, 3).equals(BYTE_ORDER_MARK) ? bytes.subarray(3) : bytes;
}

/**
 * Yields the complete lines of each chunk as UTF-8, without the blank ones. A line ends with LF, CR LF or CR. Node's
 * readline is not used, because it replaces invalid bytes, and from Node 24 also splits a line at U+2028.
 */
export async function* readLines(input: AsyncIterable<Buffer>): AsyncGenerator<Line[]> {
  let [pieces, length, number, previous] = [[] as Buffer[], 0, 1, 0];
  const finish = (last: Buffer): Line[] => {
    const bytes = withoutMark(Buffer.concat([...pieces, last]));
    [pieces, length] = [[], 0];
    const line = { number: number++, bytes };
    return bytes.every((byte) => byte === 0x20 || byte === 0x09) ? [] : [line];
  };
  for await (const chunk of asUtf8(input)) {
    const lines: Line[] = [];
    let start = 0;
    for (let at = 0; at < chunk.length; previous = chunk[at++] as number) {
      const byte = chunk[at];
      if (byte !== LF && byte !== CR) continue;
      if (byte === CR || previous !== CR) lines.push(...finish(chunk.subarray(start, at)));
      start = at + 1;
    }
    pieces.push(chunk.subarray(start));
    length += chunk.length - start;
    yield length > MAX_LINE_BYTES ? [...lines, { number }] : lines;
  }
  yield finish(Buffer.alloc(0));
}
