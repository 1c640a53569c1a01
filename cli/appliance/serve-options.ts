/** The table of `serve`'s settings, as flags. */
import { type Command, Option } from 'commander';
import { onOff } from '../../src/base/setting.js';
import {
  resolveServeSettings,
  SERVE_SETTING_GROUPS,
  SERVE_SETTINGS,
  type ServeSetting,
  type ServeSettings,
} from '../../src/server/settings.js';
import { parsedBy } from '../options.js';

/** A longer one moves into the description, or the help would not fit a terminal. */
const MAX_PLACEHOLDER_COLUMNS = 16;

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

export function serveSettingsFrom(cache: string | undefined, flags: Readonly<Record<string, unknown>>): ServeSettings {
  const texts: Record<string, string[]> = cache === undefined ? {} : { cache: [cache] };
  for (const [key, setting] of Object.entries(SERVE_SETTINGS)) {
    const value = flags[optionOf(key, setting).attributeName()] as string[] | true | undefined;
    if (value !== undefined) texts[key] = value === true ? ['on'] : value;
  }
  return resolveServeSettings(texts, flags.config as string | undefined);
}
