/** Which caches a live evaluation runs, and what their servers are told. */
import { UsageError, messageOf } from '../../src/base/errors.js';
import type { SettingTexts } from '../../src/base/setting.js';
import type { DeviceInfo } from '../../src/block/block-device.js';
import type { ArrayGeometry } from '../../src/block/geometry.js';
import { ALL_SETTINGS, ENGINE_SETTINGS } from '../../src/engine/settings.js';
import { checkCacheSize } from '../../src/store/devices.js';
import { shapeOf } from '../evaluate/target.js';
import { ARRAY_SETTINGS, geometryFrom, membersOf } from '../model/array-model.js';
import { planRuns, type CacheSize, type RunPlan, type Sweep } from '../simulate/plan.js';

const MIB = 2 ** 20;
const SMALLEST_USUAL_BYTES = 2 * MIB;
/** The server's default, the paper's policy, and the paper's baseline. */
const USUAL_POLICIES = [ENGINE_SETTINGS.policy.default, 'hibachi', 'hybrid-lru'];

export interface LivePlan extends RunPlan {
  /** Keys and values of `serve`. */
  readonly served: SettingTexts;
}

/** A cache device of a quarter of the data that the trace touches, and an eighth of that in DRAM. */
export function usualSize(uniqueBytes: number): CacheSize {
  const nvramBytes = Math.max(SMALLEST_USUAL_BYTES, Math.ceil(uniqueBytes / 4 / MIB) * MIB);
  return { dramBytes: nvramBytes / 8, nvramBytes };
}

/** Refuses what only the simulator can do. It needs no trace, so a mistake is heard of at once. */
export function checkSweep({ policies = [], settings = {}, paper }: Sweep): void {
  if (paper) throw new UsageError("--paper is the paper's way of simulating: leave it out of a live run");
  for (const policy of policies) {
    try {
      ENGINE_SETTINGS.policy.type.parse(policy);
    } catch (error) {
      throw new UsageError(`the server cannot run that --policy: ${messageOf(error)}`);
    }
  }
  for (const [key, values] of Object.entries(settings)) {
    if (Object.hasOwn(ARRAY_SETTINGS, key)) {
      if (values.length > 1) throw new UsageError(`${key}: a live run has one array, so give one value`);
    } else if (key === 'idle-flush' || !Object.hasOwn(ALL_SETTINGS, key)) {
      throw new UsageError(`${key} is no setting of a live run, which takes those of the policies and of the array`);
    }
  }
}

/** `target` is the real one, if there is any. */
export async function planLiveRuns(
  sweep: Sweep,
  uniqueBytes: number,
  target?: Pick<DeviceInfo, 'geometry' | 'solidState'>,
): Promise<LivePlan[]> {
  const shape = { ...shapeOf(target?.geometry), ...sweep.settings };
  const isArray = !target || Object.keys(shape).some((key) => key.startsWith('raid-'));
  const plans = await planRuns(
    {
      policies: sweep.policies ?? USUAL_POLICIES,
      sizes: sweep.sizes ?? [usualSize(uniqueBytes)],
      // The loan of a target does not say that it is solid-state.
      settings: { ...(!isArray && target.solidState && { 'miss-cost': ['0.1ms'] }), ...shape, reserve: ['on'] },
    },
    { uniqueBytes, requests: 0 },
  );
  return plans.map((plan) => {
    try {
      checkCacheSize(plan.nvramBytes);
    } catch (error) {
      throw new UsageError(`${messageOf(error)}: give an --nvram in that range, or a --cache of twice that`);
    }
    const shared = Object.entries(plan.settings).filter(([key]) => Object.hasOwn(ALL_SETTINGS, key));
    const geometry = { ...geometryFrom(plan.settings), offsetBytes: target?.geometry?.offsetBytes ?? 0 };
    const served = { ...Object.fromEntries(shared), policy: plan.policy, dram: String(plan.dramBytes) };
    return { ...plan, served: isArray && membersOf(geometry) > 1 ? { ...served, geometry: flagOf(geometry) } : served };
  });
}

function flagOf(geometry: ArrayGeometry): string {
  return `raid${geometry.level}:${membersOf(geometry)}:${geometry.chunkBytes}:${geometry.offsetBytes}`;
}
