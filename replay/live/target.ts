/** What a live evaluation plays on: a file or device, which it holds from start to end, or the emulated array. */
import { watchMembers } from '../../raid/traffic.js';
import type { SettingTexts } from '../../src/base/setting.js';
import type { BlockDevice } from '../../src/block/block-device.js';
import { EmulatedArray } from '../emulate/emulated-array.js';
import { SparseDisk } from '../emulate/sparse-disk.js';
import { describeTarget, refuseExport, refuseHeld } from '../evaluate/target.js';
import { geometryFrom } from '../model/array-model.js';
import { diskTimingFrom } from '../model/disk-timing.js';
import { openTarget } from '../play/target.js';
import type { ArrayTraffic, LiveTargetSummary } from './result.js';

/** In place of a path. */
export const EMULATED = 'emulated';

export interface LiveTarget {
  readonly summary: LiveTargetSummary;
  readonly notes: readonly string[];
  /** The same data without emulated delays, for the work that is not measured. */
  readonly contents: BlockDevice;
  /** The device for one replay. */
  meter(): MeteredDevice;
  close(): Promise<void>;
}

export interface MeteredDevice {
  readonly device: BlockDevice;
  /** Starts counting. The function that it gives tells the traffic since. */
  watch(): () => ArrayTraffic;
}

type MemberCounts = Omit<ArrayTraffic, `array${string}`>;

export async function openRealTarget(path: string): Promise<LiveTarget> {
  refuseExport(path);
  const backing = await openTarget(path);
  try {
    await refuseHeld(path, backing.identity.kind);
    return {
      ...describeTarget(path, backing.identity.kind === 'file', backing.info.sizeBytes),
      contents: backing,
      meter: () => metered(backing, () => watchMembers(path) ?? (() => ({}))),
      close: () => backing.close(),
    };
  } catch (error) {
    await backing.close();
    throw error;
  }
}

/** `settings` shape the array and its disks, as they do in the simulator. */
export function openEmulatedTarget(folder: string, sizeBytes: number, settings: SettingTexts): LiveTarget {
  const geometry = geometryFrom(settings);
  const contents = new SparseDisk(folder, sizeBytes);
  return {
    summary: { path: EMULATED, kind: 'emulated', sizeBytes, geometry },
    notes: ['The array is emulated: its delays are real, but they come from a model of disks.'],
    contents,
    meter() {
      const array = new EmulatedArray(contents, geometry, diskTimingFrom(settings));
      return metered(array, () => {
        const before = { ...array.cost };
        const grown = (field: keyof typeof before): number => array.cost[field] - before[field];
        return () => ({
          busySeconds: grown('modelSeconds'),
          memberReads: grown('memberReads'),
          memberWrites: grown('memberWrites'),
          memberReadSectors: grown('memberReadSectors'),
          memberWriteSectors: grown('memberWriteSectors'),
        });
      });
    },
    close: () => contents.close(),
  };
}

function metered(inner: BlockDevice, watchInner: () => () => MemberCounts): MeteredDevice {
  const none = { arrayReads: 0, arrayWrites: 0, arrayBytesRead: 0, arrayBytesWritten: 0 };
  let counts = { ...none };
  const device: BlockDevice = {
    info: inner.info,
    read(offsetBytes, into, options) {
      counts.arrayReads++;
      counts.arrayBytesRead += into.length;
      return inner.read(offsetBytes, into, options);
    },
    write(offsetBytes, data, options) {
      counts.arrayWrites++;
      counts.arrayBytesWritten += data.length;
      return inner.write(offsetBytes, data, options);
    },
    writeZeroes: (...call) => inner.writeZeroes(...call),
    trim: (...call) => inner.trim(...call),
    flush: (...call) => inner.flush(...call),
    extents: (...call) => inner.extents(...call),
  };
  return {
    device,
    watch() {
      counts = { ...none };
      const members = watchInner();
      return () => ({ ...counts, ...members() });
    },
  };
}
