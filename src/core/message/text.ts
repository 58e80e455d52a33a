/** Text to be written to a client. Text with a large body stays in pieces, because joining them would copy the body. */
export type Text = string | Buffer[];

export function toBuffers(text: Text): Buffer[] {
  return typeof text === 'string' ? [Buffer.from(text)] : text;
}

export function toBuffer(text: Text): Buffer {
  return typeof text === 'string' ? Buffer.from(text) : Buffer.concat(text);
}

export function lengthOf(text: Text): number {
  return typeof text === 'string' ? text.length : text.reduce((sum, { length }) => sum + length, 0);
}

export function joinText(parts: Text[], separator = ''): Text {
  if (parts.every((part) => typeof part === 'string')) return parts.join(separator);
  return parts.flatMap((part, index) =>
    index > 0 && separator ? [Buffer.from(separator), ...toBuffers(part)] : toBuffers(part),
  );
}
