import { setMaxListeners } from 'node:events';

/** Aborts all the streams that were opened with one credential. Its signal has no limit on listeners. */
export class Revocation extends AbortController {
  constructor() {
    super();
    setMaxListeners(0, this.signal);
  }
}
