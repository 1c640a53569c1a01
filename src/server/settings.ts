/** All that `serve` takes. This one table gives its flags, the keys of its config file and their documentation. */
import { dirname, resolve } from 'node:path';
import { type Command, Option } from 'commander';
import { GEOMETRY } from '../../raid/geometry-text.js';
import { parseAddress, type Address } from '../net/address.js';
import { UsageError } from '../base/errors.js';
import type { ArrayGeometry } from '../block/geometry.js';
import { PAGE_BYTES } from '../block/page.js';
import { choice, onOff, size, type SettingTexts, type ValueType } from '../base/setting.js';
import { readConfigFile, type ConfigTexts } from './config-file.js';
import { ALL_SETTINGS as CACHING_SETTINGS, ENGINE_SETTINGS } from '../engine/settings.js';
import { ISCSI_SETTINGS } from '../frontend/iscsi/settings.js';
import { NBD_SETTINGS } from '../frontend/nbd/settings.js';
import { CACHE_DRIVERS, COMPLETION_MODES } from '../store/devices.js';
import { parsedBy } from '../../cli/options.js';
import { TRUST } from '../../cli/appliance/host.js';
import { LOG_FORMATS, LOG_LEVELS } from './server-log.js';

interface ServeSetting<T = unknown> {
  readonly type: ValueType<T>;
  /** Absent or empty where there is none, or it is not a fixed value. */
  readonly default?: string;
  readonly help: string;
  readonly repeats?: true;
}

type Settings = Readonly<Record<string, ServeSetting>>;

const DEFAULT_NBD_ADDRESS = '127.0.0.1:10809';
/** A longer one moves into the description, or the help would not fit a terminal. */
const MAX_PLACEHOLDER_COLUMNS = 16;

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
  nbd: { type: ADDRESS, repeats: true, help: `serve NBD here (with no address at all: ${DEFAULT_NBD_ADDRESS})` },
  iscsi: { type: ADDRESS, repeats: true, help: 'serve iSCSI here' },
  'keep-dirty': { type: onOff, default: 'off', help: 'stop without a drain: the arrays alone are then incomplete' },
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
  metrics: { type: ADDRESS, help: 'serve /metrics for Prometheus, and /health, over HTTP here' },
  record: { type: FILE, help: "save hosts' reads and writes as an MSR trace, addresses only" },
  'log-level': { type: choice(LOG_LEVELS), default: 'info', help: 'the least that is logged' },
  'log-format': { type: choice(LOG_FORMATS), default: 'auto', help: 'auto is text on a terminal, else JSON lines' },
} as const satisfies Settings;

export const SERVE_SETTING_GROUPS: Readonly<Record<string, Settings>> = {
  Server: OWN_SETTINGS,
  Caching: ENGINE_SETTINGS,
  NBD: NBD_SETTINGS,
  iSCSI: ISCSI_SETTINGS,
  'Policy tuning': Object.fromEntries(Object.entries(CACHING_SETTINGS).filter(([key]) => !(key in ENGINE_SETTINGS))),
};

const ALL_SETTINGS: Settings = Object.assign({}, ...Object.values(SERVE_SETTING_GROUPS));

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
  /** What the user gave, for the parts that parse their own schemas. */
  readonly given: SettingTexts;
  /** The engine's share of those. */
  readonly overrides: SettingTexts;
};

function optionOf(key: string, { type, default: preset, help, repeats }: ServeSetting): Option {
  const bare = type === onOff && preset === 'off';
  const wide = type.placeholder.length > MAX_PLACEHOLDER_COLUMNS;
  const notes = [wide && `<${type.placeholder}>`, repeats && 'may repeat', preset && !bare && `default: ${preset}`];
  const text = notes.some(Boolean) ? `${help} (${notes.filter(Boolean).join('; ')})` : help;
  if (bare) return new Option(`--${key}`, text);
  const option = new Option(`--${key} <${wide ? key.toUpperCase() : type.placeholder}>`, text);
  return option.argParser((value, earlier: string[] = []) => {
    parsedBy(type.parse)(value);
    return repeats ? [...earlier, value] : [value];
  });
}

export function addServeOptions(command: Command): Command {
  command.option('--config <FILE>', 'a TOML file whose keys are these flags; a flag wins over its key');
  for (const [group, settings] of Object.entries(SERVE_SETTING_GROUPS)) {
    for (const [key, setting] of Object.entries(settings)) {
      if (key !== 'cache') command.addOption(optionOf(key, setting).helpGroup(`${group}:`));
    }
  }
  return command;
}

/** Flags over the config file over the defaults. */
export function serveSettingsFrom(cache: string | undefined, flags: Readonly<Record<string, unknown>>): ServeSettings {
  const texts = typeof flags.config === 'string' ? readConfig(flags.config) : {};
  for (const [key, setting] of Object.entries(ALL_SETTINGS)) {
    const value = flags[optionOf(key, setting).attributeName()] as string[] | true | undefined;
    if (value !== undefined) texts[key] = value === true ? ['on'] : value;
  }
  if (cache !== undefined) texts.cache = [cache];
  if (!texts.cache) throw new UsageError('name the cache: "hibachi serve CACHE", or cache = "…" in the config file');
  if (!texts.nbd?.length && !texts.iscsi?.length) texts.nbd = [DEFAULT_NBD_ADDRESS];

  const own = Object.entries<ServeSetting>(OWN_SETTINGS).map(([key, { type, repeats, default: preset }]) => {
    const values = (texts[key] ?? (preset ? [preset] : [])).map((text) => type.parse(text));
    return [key, repeats ? values : values[0]];
  });
  const textsOf = (settings: Settings): SettingTexts =>
    Object.fromEntries(Object.keys(settings).flatMap((key) => (texts[key] ? [[key, texts[key][0]]] : [])));
  const given = textsOf({ ...NBD_SETTINGS, ...ISCSI_SETTINGS });
  const overrides = Object.entries(textsOf(CACHING_SETTINGS)).map(([key, text]) => [key, text.trim().toLowerCase()]);
  return { ...Object.fromEntries(own), given, overrides: Object.fromEntries(overrides) };
}

/** A relative path in the file starts at the file's folder, so it means the same to a service as to its author. */
function readConfig(path: string): ConfigTexts {
  const anchored = (key: string, text: string): string => {
    const { placeholder } = ALL_SETTINGS[key].type;
    if (placeholder === 'ADDRESS')
      return text.replace(/^unix:(.+)/is, (_, at: string) => `unix:${resolve(dirname(path), at)}`);
    return text !== '' && ['FILE', 'FOLDER'].includes(placeholder) ? resolve(dirname(path), text) : text;
  };
  const entries = Object.entries(readConfigFile(path, ALL_SETTINGS));
  return Object.fromEntries(entries.map(([key, texts]) => [key, texts.map((text) => anchored(key, text))]));
}
