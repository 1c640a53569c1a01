/** One description of each setting feeds its flag, its config key, `set`, sweeps and the docs. */
import { UsageError } from './errors.js';
import { formatSize, formatTime, parseSize, parseTime } from './units.js';

export interface ValueType<T> {
  /** For help text: `SIZE`, `TIME|off`. */
  readonly placeholder: string;
  /** Throws a `UsageError` that says what is allowed. */
  parse(text: string): T;
}

export interface Setting<T = unknown> {
  readonly type: ValueType<T>;
  /** As a user would type it. */
  readonly default: string;
  readonly help: string;
}

/** Keyed as users type them: `max-dirty-age`. */
export type Schema = Readonly<Record<string, Setting>>;
export type Values<S extends Schema> = { readonly [K in keyof S]: S[K] extends Setting<infer T> ? T : never };
/** Settings as typed, by key. */
export type SettingTexts = Readonly<Record<string, string>>;

function bounded(
  placeholder: string,
  parse: (text: string) => number,
  show: (value: number) => string,
): (min: number, max: number) => ValueType<number> {
  return (min, max) => ({
    placeholder,
    parse(text) {
      const value = parse(text);
      if (value >= min && value <= max) return value;
      throw new UsageError(`${text} is out of range: use ${show(min)} to ${show(max)}`);
    },
  });
}

function numeral(pattern: RegExp, what: string): (text: string) => number {
  return (text) => {
    if (!pattern.test(text.trim())) throw new UsageError(`${JSON.stringify(text)} is not ${what}`);
    return parseFloat(text);
  };
}

export const integer = bounded('N', numeral(/^-?\d+$/, 'a whole number'), String);
export const decimal = bounded('NUMBER', numeral(/^-?(\d+\.?\d*|\.\d+)(e[-+]?\d+)?$/i, 'a number'), String);
/** `10` and `10%` both give 10. */
export const percent = bounded('PERCENT', numeral(/^\d+(\.\d+)?\s*%?$/, 'a percentage'), (value) => `${value}%`);
/** In bytes. */
export const size = bounded('SIZE', parseSize, formatSize);
/** In milliseconds. */
export const time = bounded('TIME', parseTime, formatTime);

const SWITCH_WORDS = new Map(Object.entries({ true: 'on', yes: 'on', false: 'off', no: 'off' }));

/** A word in lower case, with every spelling of a switch as `on` or `off`. */
function plainWord(text: string): string {
  const word = text.trim().toLowerCase();
  return SWITCH_WORDS.get(word) ?? word;
}

export function choice<const T extends string>(names: readonly T[]): ValueType<T> {
  return {
    placeholder: names.join('|'),
    parse(text) {
      const name = names.find((candidate) => candidate === plainWord(text));
      if (name === undefined) throw new UsageError(`${JSON.stringify(text)} is not one of ${names.join(', ')}`);
      return name;
    },
  };
}

export const onOff: ValueType<boolean> = {
  placeholder: 'on|off',
  parse: (text) => choice(['on', 'off']).parse(text) === 'on',
};

/** `placeholder` is FILE or FOLDER. The empty text gives `undefined`. */
export function optionalPath(placeholder: string): ValueType<string | undefined> {
  return {
    placeholder,
    parse(text) {
      if (text.includes('\0')) throw new UsageError(`${JSON.stringify(text)} is not a path`);
      return text || undefined;
    },
  };
}

/** `off` gives `undefined`. */
export function orOff<T>(type: ValueType<T>): ValueType<T | undefined> {
  return {
    placeholder: `${type.placeholder}|off`,
    parse: (text) => (plainWord(text) === 'off' ? undefined : type.parse(text)),
  };
}

/** Parses the schema's keys from `texts`, with defaults for the rest. Other keys are left to other schemas. */
export function resolveSettings<S extends Schema>(schema: S, texts: SettingTexts = {}): Values<S> {
  const entries = Object.entries(schema).map(([key, setting]) => {
    try {
      return [key, setting.type.parse(texts[key] ?? setting.default)];
    } catch (error) {
      throw error instanceof UsageError ? new UsageError(`${key}: ${error.message}`) : error;
    }
  });
  return Object.fromEntries(entries) as Values<S>;
}

/** Refuses a key that is not among `known`, and suggests the nearest one. */
export function checkKey(key: string, known: readonly string[]): void {
  if (known.includes(key)) return;
  const typed = key.slice(0, 64).toLowerCase();
  const [nearest] = known.toSorted((a, b) => editDistance(typed, a) - editDistance(typed, b));
  const close = nearest !== undefined && editDistance(typed, nearest) <= Math.max(2, nearest.length / 3);
  const advice = close ? `did you mean ${nearest}?` : `the settings are ${known.join(', ')}`;
  throw new UsageError(`unknown setting ${JSON.stringify(key)}: ${advice}`);
}

function editDistance(a: string, b: string): number {
  let row = Array.from({ length: b.length + 1 }, (_, index) => index);
  for (let i = 0; i < a.length; i++) {
    const next = [i + 1];
    for (let j = 0; j < b.length; j++) next.push(Math.min(next[j] + 1, row[j + 1] + 1, row[j] + Number(a[i] !== b[j])));
    row = next;
  }
  return row[b.length];
}
