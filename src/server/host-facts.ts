/** Gathers what `doctor` judges. It changes nothing. */
import { existsSync, statSync } from 'node:fs';
import { delimiter, join } from 'node:path';
import { describeArrays, healthOfEachArray } from '../../raid/describe.js';
import { describeRedundancy } from '../../raid/redundancy.js';
import { deviceAt } from '../../raid/sysfs.js';
import { toolEnvironment } from '../../raid/tool.js';
import { findExposures } from '../backing/exposure.js';
import { reopenBacking } from '../backing/open.js';
import { messageOf } from '../base/errors.js';
import { SysfsDevice } from '../linux/sysfs.js';
import { native } from '../linux/native.js';
import { availableMemory } from '../linux/process.js';
import { TOOLS, type BackingFacts, type CacheFacts, type HostFacts } from './doctor.js';
import { readStatus } from './operate.js';
import type { CacheStatus } from './control/service.js';

const problemOf = (work: () => unknown): Promise<string | undefined> =>
  Promise.resolve()
    .then(work)
    .then(() => undefined, messageOf);

/** Without a cache, every md array of the host counts; with one, those under it and its volumes. */
export async function gatherFacts(
  cachePath: string | undefined,
  wantedDramBytes: number | undefined,
): Promise<HostFacts> {
  const folders = toolEnvironment().PATH!.split(delimiter);
  const missingTools = Object.keys(TOOLS).filter((tool) => !folders.some((folder) => existsSync(join(folder, tool))));
  const host = { addonProblem: await problemOf(native), memory: availableMemory(), missingTools };
  if (cachePath === undefined || host.addonProblem !== undefined)
    return { ...host, arrays: describeArrays([]).map(({ health }) => health) };

  const cache = { ...(await cacheFacts(cachePath)), wantedDramBytes };
  const local = cache.status.volumes.filter(({ identity }) => identity.kind !== 'nbd').map(({ backing }) => backing);
  const arrays = [cachePath, ...local].flatMap((path) => healthOfEachArray(path));
  return { ...host, cache, arrays: [...new Map(arrays.map((array) => [array.device, array])).values()] };
}

async function cacheFacts(path: string): Promise<CacheFacts> {
  const status = await readStatus(path);
  const stats = statSync(path, { bigint: true });
  const device = stats.isCharacterDevice() ? undefined : SysfsDevice.byNumber(stats.isFile() ? stats.dev : stats.rdev);
  const backings: BackingFacts[] = [];
  for (const volume of status.volumes) backings.push(await backingFacts(volume));
  return {
    path,
    status,
    redundancy: describeRedundancy(path),
    onPersistentMemory: stats.isCharacterDevice() || (device !== undefined && isPersistentMemory(device)),
    openToOthers: stats.isFile() && (stats.mode & 0o066n) !== 0n,
    backings,
  };
}

function isPersistentMemory(device: SysfsDevice): boolean {
  return device.disk().name.startsWith('pmem') || device.disk().members().some(isPersistentMemory);
}

async function backingFacts(volume: CacheStatus['volumes'][number]): Promise<BackingFacts> {
  let location = volume.backing;
  const tryOpen = async (): Promise<void> => {
    const backing = await reopenBacking(volume.identity, { readOnly: true });
    location = backing.identity.location;
    await backing.close();
  };
  const problem = 'state' in volume ? volume.problem : await problemOf(tryOpen);
  const device = volume.identity.kind === 'device' ? deviceAt(location) : undefined;
  return { volume: volume.name, problem, exposures: device && (await findExposures(device)) };
}
