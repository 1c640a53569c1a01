/** The flags of every command that simulates. */
import { statSync } from 'node:fs';
import { availableParallelism } from 'node:os';
import { resolve } from 'node:path';
import type { Command } from 'commander';
import { splitWanted, type Sweep, type WantedSize } from '../replay/simulate/plan.js';
import { ISSUES } from '../replay/simulate/settings.js';
import { type Amount, parseCacheSize } from '../replay/simulate/shares.js';
import { TextOutput } from '../replay/trace/text-output.js';
import { UsageError } from '../src/base/errors.js';
import { POLICIES } from '../src/policy/registry.js';
import { listOf, repeated } from './options.js';
import { addTraceOptions, countFrom, type TraceFlags } from './trace-options.js';

export interface SweepFlags extends TraceFlags {
  readonly policy?: string[];
  readonly cache?: Amount[];
  readonly dram?: Amount[];
  readonly nvram?: Amount[];
  readonly set?: [key: string, values: string[]][];
  readonly obp?: string[];
  readonly issue?: string[];
  readonly paper?: boolean;
  readonly threads?: number;
}

/** Adds the trace flags too. */
export function addSimulateOptions(command: Command, byDefault = "the paper's three"): Command {
  const names = POLICIES.map((policy) => policy.name).join(', ');
  command
    .option('--policy <list>', `${names}, belady, or a file such as ./mine.js (default: ${byDefault})`, listOf(String))
    .option(
      '--cache <sizes>',
      'half DRAM and half NVRAM each: 64M, or 10% of the pages that the trace touches (default: 8M to 256M)',
      listOf(parseCacheSize),
    )
    .option('--dram <sizes>', 'with --nvram, in place of --cache: every pair runs', listOf(parseCacheSize))
    .option('--nvram <sizes>', 'with --dram', listOf(parseCacheSize))
    .option('--paper', "the paper's method: no gate, serial issue, its page counting and hit rates");
  return addSettingOptions(command);
}

/** The flags that do not choose policies or sizes. */
export function addSettingOptions(command: Command): Command {
  command
    .option('--set <key=values>', 'give any setting one value or several; may repeat', repeated(parseAssignment))
    .option('--obp <percent|auto|off>', "the OBP gate's target (default: auto, the policy's own)", listOf(String))
    .option(`--issue <${ISSUES.join('|')}>`, 'how write-backs reach the array (default: batched)', listOf(String))
    .option('--threads <count>', 'simulate on this many threads (default: all cores)', countFrom(1, 1024));
  return addTraceOptions(command);
}

export function sweepFrom(flags: SweepFlags): Sweep {
  return { policies: flags.policy, sizes: sizesFrom(flags), settings: settingsFrom(flags), paper: flags.paper };
}

export function settingsFrom(flags: SweepFlags): Record<string, string[]> {
  const settings = new Map<string, string[]>();
  for (const [key, values] of [...(flags.set ?? []), ['obp', flags.obp] as const, ['issue', flags.issue] as const]) {
    if (values) settings.set(key, [...(settings.get(key) ?? []), ...values]);
  }
  return Object.fromEntries(settings);
}

export function threadsFrom(flags: SweepFlags): number {
  return flags.threads ?? availableParallelism();
}

/** Before hours of work: refuses an output that cannot be written, or that would replace an input or another output. */
export function checkOutputs(outputs: Readonly<Record<string, string | undefined>>, inputs: readonly string[]): void {
  const taken = new Map(inputs.map((path) => [identityOf(path), `the input ${path}`]));
  for (const [flag, path] of Object.entries(outputs)) {
    if (path === undefined) continue;
    if (path === '-' || path === '') throw new UsageError(`${flag} needs a file name: standard output has the results`);
    const other = taken.get(identityOf(path));
    if (other !== undefined) throw new UsageError(`${flag} would overwrite ${other}: choose another name`);
    taken.set(identityOf(path), `the file of ${flag}`);
    // Opening a pipe just to close it would end its reader.
    if (!statusOf(path)?.isFIFO()) new TextOutput(path).discard();
  }
}

function statusOf(path: string): ReturnType<typeof statSync> {
  try {
    return statSync(path === '-' ? '/dev/stdin' : path, { bigint: true });
  } catch {
    // Whoever opens it will say why not.
    return undefined;
  }
}

function identityOf(path: string): string {
  const status = statusOf(path);
  return status ? `${status.dev}:${status.ino}` : resolve(path);
}

function sizesFrom({ cache, dram, nvram }: SweepFlags): WantedSize[] | undefined {
  if (!dram && !nvram) return cache?.map(splitWanted);
  if (cache) throw new UsageError('give --cache, or --dram and --nvram, but not both');
  if (!dram || !nvram) throw new UsageError(`--dram and --nvram go together: add ${dram ? '--nvram' : '--dram'} SIZE`);
  return dram.flatMap((dramBytes) => nvram.map((nvramBytes) => ({ dramBytes, nvramBytes })));
}

function parseAssignment(text: string): [string, string[]] {
  const match = /^([^=]+)=(.+)$/s.exec(text);
  if (!match) throw new UsageError('write it like run-threshold=5,10,20');
  return [match[1].trim().toLowerCase(), match[2].split(',').map((value) => value.trim())];
}
