import { orOff, type Schema, size, type Values } from '../../base/setting.js';

/** How requests are planned. These can differ from volume to volume. */
export const PLANNER_SETTINGS = {
  bypass: {
    type: orOff(size(64 * 2 ** 10, 2 ** 40)),
    default: 'off',
    help: 'a sequential stream longer than this goes past the policy, in full stripes',
  },
} satisfies Schema;

export type PlannerSettings = Values<typeof PLANNER_SETTINGS>;
