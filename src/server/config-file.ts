/** Reads a TOML file of `key = value` lines, however an editor saved it, and reports each mistake by line and key. */
import { parse, TomlError } from 'smol-toml';
import { z } from 'zod';
import { messageOf, UsageError } from '../base/errors.js';
import { checkKey, type ValueType } from '../base/setting.js';
import { readLines } from '../base/text-file.js';

export interface ConfigKey {
  readonly type: ValueType<unknown>;
  /** It takes a list. */
  readonly repeats?: boolean;
  /** Why a file may not have it. */
  readonly onlyAsFlag?: string;
}

/** Values as a user would type them after the flag, by key. */
export type ConfigTexts = Record<string, string[]>;

export function readConfigFile(path: string, keys: Readonly<Record<string, ConfigKey>>): ConfigTexts {
  const lines = readLines(path, 'config file', '--config', (line) => line.trimStart().startsWith('#'));
  const texts: ConfigTexts = {};
  for (const [written, value] of Object.entries(parseToml(path, lines))) {
    const key = written.toLowerCase().replaceAll('_', '-');
    try {
      if (TABLE.safeParse(value).success) {
        throw new UsageError(`${JSON.stringify(written)} is a table: write each setting as key = value, in no table`);
      }
      checkKey(key, Object.keys(keys));
      if (Object.hasOwn(texts, key)) throw new UsageError(`${key} is set twice: remove one`);
      const checked = schemaOf(key, keys[key]).safeParse([value].flat());
      if (Array.isArray(value) && !keys[key].repeats) throw new UsageError(`${key} takes one value, not a list`);
      if (!checked.success) throw new UsageError(checked.error.issues[0].message);
      texts[key] = checked.data;
    } catch (error) {
      if (!(error instanceof UsageError)) throw error;
      throw new UsageError(`${path}, line ${lineOf(written, lines)}: ${error.message}`);
    }
  }
  return texts;
}

const TABLE = z.record(z.string(), z.unknown());

/** Takes a key's TOML values, and gives them as texts that its type accepts. */
function schemaOf(key: string, { type, onlyAsFlag }: ConfigKey): z.ZodType<string[]> {
  if (onlyAsFlag) return z.never(`${key} ${onlyAsFlag}`);
  const isSwitch = type.placeholder.split('|').includes('off');
  const value = z
    .union([z.string(), z.number(), z.bigint(), z.boolean()], `${key}: write the value as text in quotes`)
    .transform((given) => (typeof given === 'boolean' && isSwitch ? (given ? 'on' : 'off') : String(given)))
    .superRefine((text, context) => {
      try {
        type.parse(text);
      } catch (error) {
        context.addIssue(`${key}: ${messageOf(error)}`);
      }
    });
  return z.array(value);
}

function parseToml(path: string, lines: readonly string[]): Record<string, unknown> {
  // TOML has only `true` and `false`, but values are read in any letter case.
  const lowered = (line: string): string =>
    line.replace(/^([^=#]+=\s*)(true|false)\b/i, (_, start: string, word: string) => start + word.toLowerCase());
  // Text copied from a web page has no-break spaces, which look like any other.
  const spaced = (line: string): string => line.replace(/^[^"'#]*/, (start) => start.replaceAll('\u00a0', ' '));
  try {
    return parse(lines.map(spaced).map(lowered).join('\n'), { integersAsBigInt: 'asNeeded' });
  } catch (error) {
    if (!(error instanceof TomlError)) throw error;
    const cause = error.message.split('\n')[0].replace('Invalid TOML document: ', '');
    throw new UsageError(`${path}, line ${error.line}: ${explain(lines[error.line - 1] ?? '', cause)}`);
  }
}

function explain(line: string, cause: string): string {
  const match = /^\s*([\w-]+)\s*=(.*)$/.exec(line.slice(0, 256));
  if (!match) return `${cause}: write one key = "value" a line`;
  const [key, value] = [match[1], match[2].split('#')[0].trim()];
  if (/redefine|already defined/.test(cause))
    return `${key} is set twice: remove one, or give it a list like ["a", "b"]`;
  if (/[“”‘’]/.test(value)) return `${key}: the quotes are typographic: use plain ones (")`;
  if (value === '') return `${key} has no value: give it one, or remove the line`;
  if (/^["'[]/.test(value)) return `${key}: ${cause}: check its quotes, brackets and backslashes`;
  return `${key}: the value needs quotes: write ${key} = ${JSON.stringify(value)}`;
}

function lineOf(key: string, lines: readonly string[]): number {
  const startsWithKey = (line: string): boolean => {
    const text = line.replace(/^[\s["']+/, '');
    return text.startsWith(key) && /^["']?\s*[=.\]]/.test(text.slice(key.length));
  };
  return Math.max(0, lines.findIndex(startsWithKey)) + 1;
}
