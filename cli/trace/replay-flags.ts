import type { ReplaySettings } from '../../replay/play/result.js';
import { UsageError } from '../../src/base/errors.js';
import { plain } from '../output.js';
import type { TraceFlags } from '../trace-options.js';

export interface ReplayFlags extends TraceFlags {
  readonly target: string;
  readonly destroyData?: boolean;
  readonly verify?: boolean;
  readonly prefill?: boolean;
  readonly prefillOnly?: boolean;
  readonly prefilled?: boolean;
  readonly depth?: number;
  readonly timing?: 'none' | 'trace';
  readonly speed?: number;
  readonly maxPause?: number;
  readonly fold?: boolean;
  readonly drain?: string;
  readonly seed?: number;
  readonly json?: boolean;
}

export function replaySettingsFrom(flags: ReplayFlags): Partial<ReplaySettings> {
  const { depth, speed, fold, seed, maxPause } = flags;
  if (!flags.destroyData) {
    throw new UsageError(`a replay overwrites ${plain(flags.target)}: add --destroy-data if its data may be lost`);
  }
  const paced = speed !== undefined || maxPause !== undefined;
  if (paced && flags.timing === 'none') throw new UsageError('--speed and --max-pause need --timing trace');
  const prefill = flags.prefillOnly ? 'only' : flags.prefill ? 'first' : flags.prefilled ? 'earlier' : 'none';
  const verify = flags.verify ?? flags.prefilled;
  return { depth, speed, fold, seed, prefill, verify, maxPauseMs: maxPause, timing: paced ? 'trace' : flags.timing };
}
