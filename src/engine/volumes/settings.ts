import { choice, orOff, type Schema, size, time, type Values } from '../../base/setting.js';
import { PLANNER_SETTINGS } from '../../policy/requests/settings.js';
import { MODES } from '../requests/writer.js';

export const DAY_MS = 86_400_000;

/** These can differ from volume to volume. */
export const VOLUME_SETTINGS = {
  mode: {
    type: choice(Object.keys(MODES) as (keyof typeof MODES)[]),
    default: 'write-back',
    help: 'whether writes wait in NVRAM or go straight to the array, and what is cached',
  },
  'durable-writes': {
    type: choice(['on', 'off']),
    default: 'off',
    help: 'answer a write only once it would survive a power cut, for hosts that stay mounted through one',
  },
  ...PLANNER_SETTINGS,
  'max-dirty': {
    type: orOff(size(16 * 2 ** 10, 2 ** 50)),
    default: 'off',
    help: 'the most that may be dirty; writes wait for the array beyond it',
  },
  'max-dirty-age': {
    type: orOff(time(1000, 365 * DAY_MS)),
    default: 'off',
    help: 'write back every page before it has been dirty this long',
  },
} satisfies Schema;

export type VolumeSettings = Values<typeof VOLUME_SETTINGS>;

/** Sizes that are fixed in service. The crash simulator shrinks them, so that a few pages reach every path. */
export interface Tuning {
  /** How much of each end of an array is witnessed. */
  readonly edgeBytes: number;
  /** Longer zeroes are a record in the store, and shorter ones are pages. */
  readonly bufferedZeroBytes: number;
  /** Override the planner's unit of a stream, and the size of `mynvm`'s segments. */
  readonly streamUnitBytes?: number;
  readonly segmentPages?: number;
  /** Override the longest request for zeroes to an array, and the scrub's pauses. */
  readonly zeroPiecePages?: number;
  readonly scrubPauseMs?: number;
}

export const SERVICE_TUNING: Tuning = { edgeBytes: 2 ** 20, bufferedZeroBytes: 64 * 2 ** 10 };
