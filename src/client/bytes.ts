import type { Delivery, Message } from './types.js';

// `String.fromCharCode` takes its bytes as arguments, whose number is limited.
const PIECE_BYTES = 8192;

function toBase64(bytes: Uint8Array): string {
  let binary = '';
  for (let at = 0; at < bytes.length; at += PIECE_BYTES)
    binary += String.fromCharCode.apply(null, bytes.subarray(at, at + PIECE_BYTES) as unknown as number[]);
  return btoa(binary);
}

/** Converts a binary body to base64, which JSON can carry. */
export function withJsonBody<Given extends Message>(message: Given): Given {
  const { body } = message;
  const view = body instanceof ArrayBuffer ? new Uint8Array(body) : body;
  if (!ArrayBuffer.isView(view)) return message;
  return {
    ...message,
    body: toBase64(new Uint8Array(view.buffer, view.byteOffset, view.byteLength)),
    encoding: 'base64',
  };
}

/** Returns a delivery's body as bytes. For the exact bytes of a JSON body, receive it with `encoding: 'base64'`. */
export function bytesOf({ body, encoding }: Pick<Delivery, 'body' | 'encoding'>): Uint8Array {
  if (encoding !== 'base64') return new TextEncoder().encode(encoding === 'text' ? String(body) : JSON.stringify(body));
  const binary = atob(String(body));
  const bytes = new Uint8Array(binary.length);
  for (let at = 0; at < bytes.length; at++) bytes[at] = binary.charCodeAt(at);
  return bytes;
}
