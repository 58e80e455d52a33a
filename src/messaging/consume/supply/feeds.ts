import { Injectable } from '@nestjs/common';
import { Consumers } from '../../../broker/consuming/consumers.js';
import { Control } from '../../../broker/control.js';
import { Log } from '../../../core/logging/log.js';
import { Feed, type FeedClient, type FeedParts } from './feed.js';
import { Supply } from './supply.js';

/** Creates the feeds of event streams and webhooks. */
@Injectable()
export class Feeds implements FeedParts {
  constructor(
    readonly supply: Supply,
    readonly consumers: Consumers,
    readonly control: Control,
    readonly log: Log,
  ) {}

  create(client: FeedClient): Feed {
    return new Feed(this, client);
  }
}
