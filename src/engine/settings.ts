/** The engine's settings, and the layers in which they are given. */
import { UsageError } from '../base/errors.js';
import type { Log } from '../base/log.js';
import { checkKey, choice, decimal, orOff, resolveSettings, time } from '../base/setting.js';
import type { Schema, SettingTexts, Values } from '../base/setting.js';
import { findPolicy, OBP_SETTING, POLICIES } from '../policy/registry.js';
import { type Catalog, loadZstd, type VolumeRecord } from '../store/store.js';
import { DAY_MS, VOLUME_SETTINGS, type VolumeSettings } from './volumes/settings.js';

const LIVE_POLICIES = POLICIES.filter((policy) => !policy.simulatorOnly);

export const ENGINE_SETTINGS = {
  policy: {
    type: { ...choice(LIVE_POLICIES.map((policy) => policy.name)), placeholder: 'NAME' },
    default: LIVE_POLICIES[0].name,
    help: `the cache policy: ${LIVE_POLICIES.map((policy) => policy.name).join(', ')}`,
  },
  obp: OBP_SETTING,
  ...VOLUME_SETTINGS,
  'idle-flush': {
    type: orOff(time(100, DAY_MS)),
    default: '5s',
    help: 'clean dirty pages, and keep them, once an array has had time to spare for this long',
  },
  dwpd: {
    type: orOff(decimal(0.000001, 10_000)),
    default: 'off',
    help: 'drive writes per day beyond which no clean page is written to NVRAM',
  },
  'write-timeout': {
    type: time(100, DAY_MS),
    default: '20s',
    help: 'how long a request, or a drain, waits for an array that does not answer',
  },
  'warm-restart': {
    type: choice(['on', 'off']),
    default: 'on',
    help: 'save the list of hot pages at a clean stop, and read them again at the next start',
  },
} satisfies Schema;

export type EngineSettings = Values<typeof ENGINE_SETTINGS>;

/** The engine's settings, and those of every policy that it can run. */
export const ALL_SETTINGS: Schema = Object.assign(
  {},
  ...LIVE_POLICIES.map((policy) => policy.settings).reverse(),
  ENGINE_SETTINGS,
) as Schema;

/** The word that takes a stored value away again. */
export const UNSET = 'default';

/** Throws a `UsageError` unless `set` can take this. */
export function checkSetting(key: string, value: string, forVolume: boolean): void {
  checkKey(key, Object.keys(ALL_SETTINGS));
  if (forVolume && !(key in VOLUME_SETTINGS)) {
    const own = Object.keys(VOLUME_SETTINGS).join(', ');
    throw new UsageError(`${key} applies to the whole cache; a volume has only its own ${own}`);
  }
  if (value.length > 40) throw new UsageError(`${key}: the value is too long`);
  if (value === UNSET) return;
  const parsed = resolveSettings({ [key]: ALL_SETTINGS[key] }, { [key]: value });
  if (key === 'compression' && parsed[key] !== 'off') loadZstd();
}

function storeSettingIn(stored: Record<string, string>, key: string, value: string): void {
  if (value === UNSET) delete stored[key];
  else stored[key] = value.trim().toLowerCase();
}

/** Every setting of the engine and the chosen policy, as typed or by default. */
export function settingsInForce(texts: SettingTexts): SettingTexts {
  const policy = findPolicy(resolveSettings(ENGINE_SETTINGS, texts).policy);
  const entries = Object.entries({ ...ENGINE_SETTINGS, ...policy.settings } as Schema);
  return Object.fromEntries(entries.map(([key, setting]) => [key, texts[key] ?? setting.default]));
}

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

  /** `undefined` takes an override away. Returns the function that undoes the change. */
  override(changes: Readonly<Record<string, string | undefined>>): () => void {
    const before = Object.fromEntries(Object.keys(changes).map((key) => [key, this.overrides[key]]));
    for (const [key, value] of Object.entries(changes)) {
      if (value === undefined) delete this.overrides[key];
      else this.overrides[key] = value;
    }
    this.current = resolveSettings(ENGINE_SETTINGS, this.texts());
    return () => void this.override(before);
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
