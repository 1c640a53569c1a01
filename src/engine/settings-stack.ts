import type { Log } from '../base/log.js';
import { resolveSettings, type SettingTexts } from '../base/setting.js';
import type { Catalog, VolumeRecord } from '../store/format/catalog.js';
import {
  checkSetting,
  ENGINE_SETTINGS,
  type EngineSettings,
  storeSettingIn,
  VOLUME_SETTINGS,
  type VolumeSettings,
} from './settings.js';

/** From weakest to strongest: stored for the cache, stored for a volume, given at start, and `set` since then. */
export class SettingsStack {
  current: EngineSettings;
  private readonly overrides: Record<string, string>;
  /** Keys that were `set` for one volume while an override was in force for all. */
  private readonly exempt = new WeakMap<VolumeRecord, Set<string>>();

  constructor(
    private readonly catalog: Catalog,
    overrides: SettingTexts,
    log: Log,
  ) {
    this.overrides = { ...overrides };
    for (const [key, value] of Object.entries(overrides)) {
      checkSetting(key, value, false);
      for (const { settings } of [catalog.facts, ...catalog.volumes.map((volume) => volume.facts)]) {
        if (settings[key] === undefined || settings[key] === value) continue;
        log.warn({ setting: key }, `${key}=${value} overrides the stored ${key}=${settings[key]}`);
      }
    }
    this.current = resolveSettings(ENGINE_SETTINGS, this.texts());
  }

  texts(): SettingTexts {
    return { ...this.catalog.facts.settings, ...this.overrides };
  }

  forVolume(record: VolumeRecord): VolumeSettings {
    const overrides = Object.entries(this.overrides).filter(([key]) => !this.exempt.get(record)?.has(key));
    const texts = { ...this.catalog.facts.settings, ...record.facts.settings, ...Object.fromEntries(overrides) };
    return resolveSettings(VOLUME_SETTINGS, texts);
  }

  /** Changes the catalog without saving it. Returns the function that undoes the change. */
  change(key: string, value: string, record: VolumeRecord | undefined): () => void {
    const stored = (record ?? this.catalog).facts.settings;
    const exempt = record ? (this.exempt.get(record) ?? new Set<string>()) : undefined;
    const before = { stored: stored[key], override: this.overrides[key], exempt: exempt?.has(key) };
    const refresh = (): void => void (this.current = resolveSettings(ENGINE_SETTINGS, this.texts()));

    storeSettingIn(stored, key, value);
    if (record && exempt) this.exempt.set(record, exempt.add(key));
    else delete this.overrides[key];
    refresh();
    return () => {
      delete stored[key];
      if (before.stored !== undefined) stored[key] = before.stored;
      if (before.override !== undefined) this.overrides[key] = before.override;
      if (!before.exempt) exempt?.delete(key);
      refresh();
    };
  }
}
