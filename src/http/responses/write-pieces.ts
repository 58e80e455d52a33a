import type { Writable } from 'node:stream';

/** Writes all the pieces to the socket in one batch, and calls `done` after the last piece. */
export function writePieces(out: Writable, pieces: Buffer[], done?: (error?: Error | null) => void): void {
  if (pieces.length === 1) {
    out.write(pieces[0], done);
    return;
  }
  out.cork();
  pieces.forEach((piece, index) => out.write(piece, index === pieces.length - 1 ? done : undefined));
  out.uncork();
}
