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

// The files are polled, because a file watch is lost when Kubernetes swaps a symlink or an editor renames a new file
// over the old one.
const POLL_INTERVAL_MS = 500;

/** Validates one part of the file, and returns a function that applies it. That function must not throw. */
type ConfigListener = (file: ConfigFile) => () => void;

function fingerprintOf(path: string): string {
  try {
    const { ino, size, ctimeNs } = statSync(path, { bigint: true });
    return `${ino} ${size} ${ctimeNs}`;
  } catch {
    return 'unreadable';
  }
}

/** Reloads `CONFIG_FILE` when it changes. A new version is applied completely or not at all. */
@Injectable()
export class LiveConfig implements OnApplicationBootstrap {
  /** Whether the version that is now on disk was rejected. */
  refused = false;
  private readonly listeners: ConfigListener[] = [];
  /** The fingerprint of each file that was read, taken just before the read. */
  private readonly fingerprints = new Map<string, string>();
  private readonly initial: ConfigFile;

  private readonly path?: string;
  private lastFingerprints = '';

  constructor(
    settings: Settings,
    @Inject(ENVIRONMENT) private readonly environment: Environment,
    private readonly log: Log,
    private readonly background: Background,
    private readonly drain: Drain,
  ) {
    this.path = settings.CONFIG_FILE;
    this.initial = this.load();
  }

  /**
   * Calls the listener now and after each change. Call this from a constructor, so that an error in the initial file
   * stops the gateway from starting.
   */
  follow(listener: ConfigListener): void {
    listener(this.initial)();
    this.listeners.push(listener);
  }

  onApplicationBootstrap(): void {
    if (this.path === undefined) return;
    this.background.every(POLL_INTERVAL_MS, 'watch CONFIG_FILE', () => this.reloadIfChanged(), this.drain.signal);
  }

  private reloadIfChanged(): void {
    const fingerprints = [...this.fingerprints.keys()].map(fingerprintOf).join();
    // Reload only after two polls agree, because a file that is still changing may be half written.
    if (fingerprints === this.lastFingerprints && fingerprints !== [...this.fingerprints.values()].join())
      this.reload();
    this.lastFingerprints = fingerprints;
  }

  private load(): ConfigFile {
    this.fingerprints.clear();
    return new ConfigFile(this.path, this.environment, (setting, path, interpret) => {
      if (!this.fingerprints.has(path)) this.fingerprints.set(path, fingerprintOf(path));
      return readSettingFile(setting, path, interpret);
    });
  }

  private reload(): void {
    try {
      const file = this.load();
      if (file.isBlank) throw new StartError('CONFIG_FILE is blank. To remove every entry, write "keys: []".');
      for (const apply of this.listeners.map((listener) => listener(file))) apply();
      this.refused = false;
      this.log.info('Reloaded CONFIG_FILE');
    } catch (error) {
      const message = 'CONFIG_FILE has changed but cannot be used, so the last valid version stays in effect';
      this.refused = true;
      if (error instanceof StartError) this.log.warn(message, { cause: error.message });
      else this.log.error(message, error);
    }
  }
}
