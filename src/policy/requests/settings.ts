/** How requests are planned. These can differ from volume to volume. */
import { orOff, type Schema, size, time, type Values } from '../../base/setting.js';
import { orWord } from '../parts/obp-gate.js';

/** A fetch is at most this much longer than the miss that caused it. */
export const MAX_READ_AHEAD_BYTES = 8 * 2 ** 20;

export const PLANNER_SETTINGS = {
  bypass: {
    type: orWord(orOff(size(64 * 2 ** 10, 2 ** 40)), 'auto'),
    default: 'auto',
    help: "a sequential stream longer than this evicts nothing, and is written in full stripes; auto is the policy's own length",
  },
  'read-ahead': {
    type: orWord(orOff(size(4096, MAX_READ_AHEAD_BYTES)), 'auto'),
    default: 'auto',
    help: 'a miss is widened to an aligned block of this size; with auto, the stripe policy learns what pays',
  },
  'miss-cost': {
    type: orWord(time(0.001, 10_000), 'auto'),
    default: 'auto',
    help: 'what a read of the array costs; auto is 8ms, or 0.1ms for a solid-state drive with no geometry',
  },
} satisfies Schema;

export type PlannerSettings = Values<typeof PLANNER_SETTINGS>;
