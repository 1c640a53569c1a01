/** What an array's members have been asked to do, from the block layer's own counters. */
import { arraysUnder } from './describe.js';
import { deviceAt, devicesBelow, type SysfsOptions } from './sysfs.js';

/** Requests as the disks get them, after merging. md's own superblock, bitmap and log are in the counts. */
export interface MemberTraffic {
  readonly memberReads: number;
  readonly memberWrites: number;
  /** Of 512 bytes. */
  readonly memberReadSectors: number;
  readonly memberWriteSectors: number;
}

/** Starts counting under a device. The function that it gives tells the traffic since; there is none without md. */
export function watchMembers(path: string, options?: SysfsOptions): (() => MemberTraffic) | undefined {
  const device = deviceAt(path, options);
  const members = device ? arraysUnder(device).flatMap((array) => devicesBelow(array)) : [];
  if (members.length === 0) return undefined;
  const read = (): number[][] => members.map((member) => member.attribute('stat')?.split(/\s+/).map(Number) ?? []);
  const before = read();
  return () => {
    const after = read();
    // A member that was pulled meanwhile has no counters left.
    const grown = (field: number): number =>
      after.reduce((sum, fields, member) => sum + (fields[field] - before[member][field] || 0), 0);
    return { memberReads: grown(0), memberWrites: grown(4), memberReadSectors: grown(2), memberWriteSectors: grown(6) };
  };
}
