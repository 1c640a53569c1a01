/** Turns what a user asks to sweep into a list of runs, and refuses a bad one before any has started. */
import { totalmem } from 'node:os';
import { geometryFrom } from '../model/array-model.js';
import { UsageError } from '../../src/base/errors.js';
import { PAGE_BYTES } from '../../src/block/page.js';
import { checkKey, resolveSettings, type Schema, type SettingTexts } from '../../src/base/setting.js';
import { formatSize } from '../../src/base/units.js';
import type { PolicyDefinition } from '../../src/policy/contract/policy.js';
import { OBP_SETTING } from '../../src/policy/registry.js';
import { PAPER_CACHE_BYTES, PAPER_POLICIES, PAPER_SETTINGS } from './paper.js';
import { loadPolicy } from './policy-loader.js';
import { SIMULATOR_SETTINGS } from './settings.js';
import { type Amount, bytesOf, type Extent, isShare } from './shares.js';

const MAX_RUNS = 10_000;
/** A generous estimate of a policy's state for each cached page, ghosts included. */
const STATE_BYTES_PER_PAGE = 80;

export interface CacheSize {
  readonly dramBytes: number;
  readonly nvramBytes: number;
}

/** Each tier in bytes, or as a share of the trace's unique pages. */
export interface WantedSize {
  readonly dramBytes: Amount;
  readonly nvramBytes: Amount;
}

/** Every policy runs at every size with every mix of the settings that apply to it. */
export interface Sweep {
  /** Names, or paths of modules. The paper's three by default. */
  readonly policies?: readonly string[];
  /** The paper's six by default. */
  readonly sizes?: readonly WantedSize[];
  /** The requests at the start that are not counted. */
  readonly warmUp?: Amount;
  /** Values as typed, by key. */
  readonly settings?: Readonly<Record<string, readonly string[]>>;
  /** The paper's method, for the settings that are not given. */
  readonly paper?: boolean;
}

export interface RunPlan extends CacheSize {
  /** As in `Sweep.policies`. */
  readonly source: string;
  readonly policy: string;
  /** Every setting that applies, defaults included. */
  readonly settings: SettingTexts;
  /** Those that the sweep varies. */
  readonly variant: SettingTexts;
}

/** Half DRAM, half NVRAM. */
export function splitCache(cacheBytes: number): CacheSize {
  return { dramBytes: cacheBytes / 2, nvramBytes: cacheBytes / 2 };
}

export function splitWanted(cache: Amount): WantedSize {
  if (!isShare(cache)) return splitCache(cache);
  const half = { share: cache.share / 2 };
  return { dramBytes: half, nvramBytes: half };
}

/** True if the sweep can be planned only with its trace's extent. */
export function hasShares({ sizes = [], warmUp }: Sweep): boolean {
  return isShare(warmUp) || sizes.some((size) => isShare(size.dramBytes) || isShare(size.nvramBytes));
}

export function stateBytesOf(size: CacheSize): number {
  return ((size.dramBytes + size.nvramBytes) / PAGE_BYTES) * STATE_BYTES_PER_PAGE;
}

export function memoryLimitBytes(): number {
  return Math.min(totalmem(), process.constrainedMemory() || Infinity);
}

export async function planRuns(sweep: Sweep, extent?: Extent): Promise<RunPlan[]> {
  if (!extent && hasShares(sweep))
    throw new UsageError('a share of the trace cannot be used here: give a size, like 64M');
  const { uniqueBytes = 0, requests = 0 } = extent ?? {};
  const warmUp = isShare(sweep.warmUp) ? Math.floor(sweep.warmUp.share * requests) : sweep.warmUp;
  const sources = [...new Set(sweep.policies ?? PAPER_POLICIES)];
  const definitions = await Promise.all(sources.map(loadPolicy));
  const twice = definitions.find(({ name }, index) => definitions.findIndex((other) => other.name === name) < index);
  if (twice) throw new UsageError(`two policies are named ${JSON.stringify(twice.name)}: rename or drop one`);

  const schemas = definitions.map(schemaOf);
  const given = Object.entries({
    ...(sweep.paper ? PAPER_SETTINGS : {}),
    ...sweep.settings,
    ...(warmUp ? { 'warm-up': [String(warmUp)] } : {}),
  }).map(([key, values]): [string, string[]] => [key, [...new Set(values)]]);
  const known = [...new Set(schemas.flatMap((schema) => Object.keys(schema)))];
  for (const [key] of given) checkKey(key, known);

  const wanted = (sweep.sizes ?? PAPER_CACHE_BYTES.map(splitCache)).map(({ dramBytes, nvramBytes }) =>
    inWholePages({ dramBytes: bytesOf(dramBytes, uniqueBytes), nvramBytes: bytesOf(nvramBytes, uniqueBytes) }),
  );
  const sizes = [...new Map(wanted.map((size) => [`${size.dramBytes} ${size.nvramBytes}`, size])).values()];
  const applying = schemas.map((schema) => given.filter(([key]) => Object.hasOwn(schema, key)));
  const mixCount = (lists: [string, string[]][]): number => lists.reduce((all, [, list]) => all * list.length, 1);
  const runs = sizes.length * applying.reduce((sum, lists) => sum + mixCount(lists), 0);
  if (runs > MAX_RUNS) throw new UsageError(`that is ${runs} runs a trace: sweep at most ${MAX_RUNS} at a time`);

  const series = definitions.flatMap((definition, index) =>
    mixesOf(applying[index]).map((mix) => {
      const defaults = Object.entries(schemas[index]).map(([key, setting]) => [key, setting.default]);
      const settings = { ...(Object.fromEntries(defaults) as SettingTexts), ...mix };
      resolveSettings(schemas[index], settings);
      geometryFrom(settings);
      const varied = applying[index].filter(([, values]) => values.length > 1).map(([key]) => [key, mix[key]]);
      return { source: sources[index], policy: definition.name, settings, variant: Object.fromEntries(varied) };
    }),
  );
  return sizes.flatMap((size) => series.map((one) => ({ ...one, ...size })));
}

function schemaOf(definition: PolicyDefinition): Schema {
  const obp = {
    ...OBP_SETTING,
    default: definition.defaultObp === 'miss-cost' ? 'auto' : String(definition.defaultObp ?? 'off'),
  };
  return { obp, ...definition.settings, ...SIMULATOR_SETTINGS };
}

function mixesOf(lists: readonly [string, string[]][]): SettingTexts[] {
  return lists.reduce<SettingTexts[]>(
    (mixes, [key, values]) => mixes.flatMap((mix) => values.map((value) => ({ ...mix, [key]: value }))),
    [{}],
  );
}

function inWholePages(size: CacheSize): CacheSize {
  const text = `${formatSize(size.dramBytes)} of DRAM and ${formatSize(size.nvramBytes)} of NVRAM`;
  if (!(Math.min(size.dramBytes, size.nvramBytes) >= PAGE_BYTES)) {
    throw new UsageError(`${text} is too small: each needs at least 4 KiB (a bare number is bytes; try 8M)`);
  }
  if (stateBytesOf(size) > memoryLimitBytes()) {
    const need = `about ${formatSize(stateBytesOf(size))} of memory`;
    throw new UsageError(`simulating ${text} takes ${need}, and there is ${formatSize(memoryLimitBytes())}: use less`);
  }
  const whole = (bytes: number): number => bytes - (bytes % PAGE_BYTES);
  return { dramBytes: whole(size.dramBytes), nvramBytes: whole(size.nvramBytes) };
}
