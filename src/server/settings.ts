/** All that `serve` takes. This one table gives its flags, the keys of its config file and their documentation. */
import { dirname, resolve } from 'node:path';
import { GEOMETRY } from '../../raid/geometry-text.js';
import { parseAddress, type Address } from '../net/address.js';
import { UsageError } from '../base/errors.js';
import type { ArrayGeometry } from '../block/geometry.js';
import { PAGE_BYTES } from '../block/page.js';
import { choice, onOff, size, type SettingTexts, type ValueType } from '../base/setting.js';
import { readConfigFile, type ConfigKey, type ConfigTexts } from './config-file.js';
import { ALL_SETTINGS as CACHING_SETTINGS, ENGINE_SETTINGS } from '../engine/settings.js';
import { COMMON_FRONT_END_SETTINGS, FRONT_ENDS } from '../frontend/registry.js';
import { CACHE_DRIVERS, COMPLETION_MODES } from '../store/devices.js';
import { LOG_FORMATS, LOG_LEVELS } from './server-log.js';
import { TRUST } from './trust.js';

export interface ServeSetting<T = unknown> extends ConfigKey {
  readonly type: ValueType<T>;
  /** Absent or empty where there is none, or it is not a fixed value. */
  readonly default?: string;
  readonly help: string;
}

type Settings = Readonly<Record<string, ServeSetting>>;

/** Where a server listens if it is given no address at all. */
const DEFAULT_LISTENER = { frontEnd: 'nbd', address: '127.0.0.1:10809' };

const ADDRESS: ValueType<Address> = { placeholder: 'ADDRESS', parse: parseAddress };

const FILE: ValueType<string> = {
  placeholder: 'FILE',
  parse(text) {
    if (text === '' || text.includes('\0')) throw new UsageError(`${JSON.stringify(text)} is not a path`);
    return text;
  },
};

const VOLUME_GEOMETRY: ValueType<{ volume?: string; geometry: ArrayGeometry }> = {
  placeholder: `[VOLUME=]${GEOMETRY.placeholder}`,
  parse(text) {
    const at = text.lastIndexOf('=');
    return { volume: at < 0 ? undefined : text.slice(0, at), geometry: GEOMETRY.parse(text.slice(at + 1)) };
  },
};

const OWN_SETTINGS = {
  cache: { type: FILE, help: 'the cache file or device' },
  dram: {
    type: size(PAGE_BYTES, 2 ** 44),
    help: "memory for clean pages (default: a quarter of what is available, at most the cache's size)",
  },
  'keep-dirty': { type: onOff, default: 'off', help: 'stop without a drain: the arrays alone are then incomplete' },
  hold: { type: onOff, default: 'off', help: 'keep the volumes held across a stop, even with nothing dirty' },
  volatile: {
    type: onOff,
    default: 'off',
    help: 'accept a cache that a reboot erases, before arrays that it does not',
  },
  trust: TRUST,
  geometry: { type: VOLUME_GEOMETRY, repeats: true, help: 'the stripes of a hardware RAID, such as raid5:6:512K' },
  driver: {
    type: choice(CACHE_DRIVERS),
    help: 'how to reach the cache (default: direct for a block device, else mapped)',
  },
  completion: {
    type: choice(COMPLETION_MODES),
    default: 'interrupt',
    help: 'how the direct driver waits for the device',
  },
  'io-uring': { type: onOff, default: 'on', help: 'let the direct driver use io_uring rather than threads' },
  'guard-memory': {
    type: onOff,
    default: 'on',
    help: 'lock memory and stay out of reclaim, so that this host can mount its own exports',
  },
  ...COMMON_FRONT_END_SETTINGS,
  metrics: { type: ADDRESS, help: 'serve /metrics for Prometheus, and /health, over HTTP here' },
  record: { type: FILE, help: "save hosts' reads and writes as an MSR trace, addresses only" },
  'log-level': { type: choice(LOG_LEVELS), default: 'info', help: 'the least that is logged' },
  'log-format': { type: choice(LOG_FORMATS), default: 'auto', help: 'auto is text on a terminal, else JSON lines' },
} as const satisfies Settings;

function addressSetting(name: string, title: string): ServeSetting<Address> {
  const preset = name === DEFAULT_LISTENER.frontEnd ? ` (with no address at all: ${DEFAULT_LISTENER.address})` : '';
  return { type: ADDRESS, repeats: true, help: `serve ${title} here${preset}` };
}

export const SERVE_SETTING_GROUPS: Readonly<Record<string, Settings>> = {
  Server: OWN_SETTINGS,
  Caching: ENGINE_SETTINGS,
  ...Object.fromEntries(
    FRONT_ENDS.map(({ name, title, settings }) => [title, { [name]: addressSetting(name, title), ...settings }]),
  ),
  'Policy tuning': Object.fromEntries(Object.entries(CACHING_SETTINGS).filter(([key]) => !(key in ENGINE_SETTINGS))),
};

export const SERVE_SETTINGS: Settings = Object.assign({}, ...Object.values(SERVE_SETTING_GROUPS));

type Own = typeof OWN_SETTINGS;
type ValueOf<S> =
  S extends ServeSetting<infer T>
    ? S extends { repeats: true }
      ? T[]
      : S extends { default: string }
        ? T
        : T | undefined
    : never;

export type ServeSettings = { readonly [K in keyof Own]: ValueOf<Own[K]> } & {
  readonly cache: string;
  /** By the name of the front end. */
  readonly addresses: Readonly<Record<string, readonly Address[]>>;
  /** What the user gave for the front ends, which parse their own schemas. */
  readonly given: SettingTexts;
  /** Likewise for the engine. */
  readonly overrides: SettingTexts;
  /** All that was given, and where it came from, for a reload. */
  readonly texts: ConfigTexts;
  readonly origin: { readonly flags: ConfigTexts; readonly configPath?: string; readonly fileTexts: ConfigTexts };
};

/** Flags over the config file over the defaults. */
export function resolveServeSettings(flags: ConfigTexts, configPath?: string): ServeSettings {
  const fileTexts = configPath === undefined ? {} : readConfig(configPath);
  const texts = { ...fileTexts, ...flags };
  if (!texts.cache) throw new UsageError('name the cache: "hibachi serve CACHE", or cache = "…" in the config file');
  if (FRONT_ENDS.every(({ name }) => !texts[name]?.length))
    texts[DEFAULT_LISTENER.frontEnd] = [DEFAULT_LISTENER.address];

  const own = Object.entries<ServeSetting>(OWN_SETTINGS).map(([key, { type, repeats, default: preset }]) => {
    const values = (texts[key] ?? (preset ? [preset] : [])).map((text) => type.parse(text));
    return [key, repeats ? values : values[0]];
  });
  const textsOf = (settings: Settings): SettingTexts =>
    Object.fromEntries(Object.keys(settings).flatMap((key) => (texts[key] ? [[key, texts[key][0]]] : [])));
  const addresses = FRONT_ENDS.map(({ name }) => [name, (texts[name] ?? []).map(ADDRESS.parse)]);
  const given = textsOf(Object.assign({}, ...FRONT_ENDS.map(({ settings }) => settings)));
  const overrides = Object.entries(textsOf(CACHING_SETTINGS)).map(([key, text]) => [key, text.trim().toLowerCase()]);
  return {
    ...Object.fromEntries(own),
    addresses: Object.fromEntries(addresses),
    given,
    overrides: Object.fromEntries(overrides),
    texts,
    origin: { flags, configPath, fileTexts },
  };
}

/** A relative path in the file starts at the file's folder, so it means the same to a service as to its author. */
function readConfig(path: string): ConfigTexts {
  const anchored = (key: string, text: string): string => {
    const { placeholder } = SERVE_SETTINGS[key].type;
    if (placeholder === 'ADDRESS')
      return text.replace(/^unix:(.+)/is, (_, at: string) => `unix:${resolve(dirname(path), at)}`);
    return text !== '' && ['FILE', 'FOLDER'].includes(placeholder) ? resolve(dirname(path), text) : text;
  };
  const entries = Object.entries(readConfigFile(path, SERVE_SETTINGS));
  return Object.fromEntries(entries.map(([key, texts]) => [key, texts.map((text) => anchored(key, text))]));
}
