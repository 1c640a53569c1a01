import { UsageError } from '../base/errors.js';
import {
  checkKey,
  choice,
  decimal,
  orOff,
  resolveSettings,
  type Schema,
  type SettingTexts,
  size,
  time,
  type Values,
} from '../base/setting.js';
import { findPolicy, OBP_SETTING, POLICIES } from '../policy/registry.js';
import { loadZstd } from '../store/segments/compressor.js';

const LIVE_POLICIES = POLICIES.filter((policy) => !policy.simulatorOnly);
const DAY_MS = 86_400_000;

/** These can differ from volume to volume. */
export const VOLUME_SETTINGS = {
  mode: {
    type: choice(['write-back', 'write-through', 'write-around', 'pass-through']),
    default: 'write-back',
    help: 'whether writes wait in NVRAM or go straight to the array, and what is cached',
  },
  bypass: {
    type: orOff(size(64 * 2 ** 10, 2 ** 40)),
    default: 'off',
    help: 'a sequential stream longer than this goes past the policy, in full stripes',
  },
  'max-dirty-age': {
    type: orOff(time(1000, 365 * DAY_MS)),
    default: 'off',
    help: 'write back every page before it has been dirty this long',
  },
} satisfies Schema;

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
    help: 'clean dirty pages, and keep them, once hosts have been quiet this long',
  },
  'max-dirty': {
    type: orOff(size(16 * 2 ** 10, 2 ** 50)),
    default: 'off',
    help: 'the most that may be dirty; writes wait for the array beyond it',
  },
  dwpd: {
    type: orOff(decimal(0.000001, 10_000)),
    default: 'off',
    help: 'drive writes per day beyond which no clean page is written to NVRAM',
  },
  'write-timeout': {
    type: time(100, DAY_MS),
    default: '20s',
    help: 'how long a write to a full buffer, or a drain, waits for an array that takes nothing',
  },
  'warm-restart': {
    type: choice(['on', 'off']),
    default: 'on',
    help: 'save the list of hot pages at a clean stop, and read them again at the next start',
  },
} satisfies Schema;

export type EngineSettings = Values<typeof ENGINE_SETTINGS>;
export type VolumeSettings = Values<typeof VOLUME_SETTINGS>;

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

export function storeSettingIn(stored: Record<string, string>, key: string, value: string): void {
  if (value === UNSET) delete stored[key];
  else stored[key] = value.trim().toLowerCase();
}

/** Every setting of the engine and the chosen policy, as typed or by default. */
export function settingsInForce(texts: SettingTexts): SettingTexts {
  const policy = findPolicy(resolveSettings(ENGINE_SETTINGS, texts).policy);
  const entries = Object.entries({ ...ENGINE_SETTINGS, ...policy.settings } as Schema);
  return Object.fromEntries(entries.map(([key, setting]) => [key, texts[key] ?? setting.default]));
}
