import { Inject, Injectable, type OnApplicationBootstrap } from '@nestjs/common';
import { statSync } from 'node:fs';
import { readSettingFile } from '../input/read-file.js';
import { Background } from '../lifecycle/background.js';
import { Drain } from '../lifecycle/drain.js';
import { Log } from '../logging/log.js';
import { StartError } from '../problem/start-error.js';
import { ConfigFile } from './config-file.js';
import { ENVIRONMENT, type Environment } from './environment.js';
import { Settings } from './settings.js';

// Polled, since a watch is lost when Kubernetes swaps a symlink or an editor renames a new file over the old one.
const LOOK_EVERY_MS = 500;

/** Checks its part of the file, and gives the step that puts it to use. That step must not fail. */
type Follower = (file: ConfigFile) => () => void;

function stampOf(path: string): string {
  try {
    const { ino, size, ctimeNs } = statSync(path, { bigint: true });
    return `${ino} ${size} ${ctimeNs}`;
  } catch {
    return 'unreadable';
  }
}

/** `CONFIG_FILE` as it changes. A new version is used whole, or not at all. */
@Injectable()
export class LiveConfig implements OnApplicationBootstrap {
  /** Whether the file on disk is a version that was refused. */
  refused = false;
  private readonly followers: Follower[] = [];
  /** Each file that was read, as it was just before. */
  private readonly stamps = new Map<string, string>();
  private readonly first: ConfigFile;

  private readonly path?: string;
  private lastStamps = '';

  constructor(
    settings: Settings,
    @Inject(ENVIRONMENT) private readonly environment: Environment,
    private readonly log: Log,
    private readonly background: Background,
    private readonly drain: Drain,
  ) {
    this.path = settings.CONFIG_FILE;
    this.first = this.load();
  }

  /** For a constructor. It is called now, when a fault stops the start, and again after each change. */
  follow(follower: Follower): void {
    follower(this.first)();
    this.followers.push(follower);
  }

  onApplicationBootstrap(): void {
    if (this.path === undefined) return;
    this.background.every(LOOK_EVERY_MS, 'watch CONFIG_FILE', () => this.reloadIfChanged(), this.drain.signal);
  }

  private reloadIfChanged(): void {
    const stamps = [...this.stamps.keys()].map(stampOf).join();
    // A file that is still changing may be half written.
    if (stamps === this.lastStamps && stamps !== [...this.stamps.values()].join()) this.reload();
    this.lastStamps = stamps;
  }

  private load(): ConfigFile {
    this.stamps.clear();
    return new ConfigFile(this.path, this.environment, (setting, path, interpret) => {
      if (!this.stamps.has(path)) this.stamps.set(path, stampOf(path));
      return readSettingFile(setting, path, interpret);
    });
  }

  private reload(): void {
    try {
      const file = this.load();
      if (file.isBlank) throw new StartError('CONFIG_FILE is blank. To remove every entry, write "keys: []".');
      for (const apply of this.followers.map((follower) => follower(file))) apply();
      this.refused = false;
      this.log.info('Reloaded CONFIG_FILE');
    } catch (error) {
      const news = 'CONFIG_FILE has changed but cannot be used, so its last good version stays';
      this.refused = true;
      if (error instanceof StartError) this.log.warn(news, { cause: error.message });
      else this.log.error(news, error);
    }
  }
}
