/** The table of a device-mapper device. sysfs names the devices below a logical volume, but not where on them it lies. */
import { spawnSync } from 'node:child_process';
import type { SysfsDevice } from '../src/linux/sysfs.js';
import { KERNEL_SECTOR_BYTES, type SysfsOptions } from './sysfs.js';
import { toolEnvironment } from './tool.js';

const DMSETUP_TIMEOUT_MS = 10_000;

export interface StackOptions extends SysfsOptions {
  /** Gives the text of `dmsetup table` for the device `MAJOR:MINOR`. Defaults to running dmsetup, which takes root. */
  readonly readTable?: (deviceNumber: string) => string | undefined;
}

export interface Segment {
  readonly startBytes: number;
  readonly lengthBytes: number;
  readonly target: string;
  readonly parameters: readonly string[];
}

/** Undefined if the table cannot be read. */
export function readSegments(device: SysfsDevice, { readTable = runDmsetup }: StackOptions): Segment[] | undefined {
  const lines = readTable(device.attribute('dev') ?? '')?.match(/^\d+ \d+ \S.*$/gm);
  return lines?.map((line) => {
    const [start, length, target, ...parameters] = line.trim().split(' ');
    const [startBytes, lengthBytes] = [start, length].map((sectors) => Number(sectors) * KERNEL_SECTOR_BYTES);
    return { startBytes, lengthBytes, target, parameters };
  });
}

function runDmsetup(deviceNumber: string): string | undefined {
  const [major, minor] = deviceNumber.split(':');
  const { status, stdout } = spawnSync('dmsetup', ['table', '--major', major, '--minor', minor], {
    encoding: 'utf8',
    env: toolEnvironment(),
    timeout: DMSETUP_TIMEOUT_MS,
  });
  return status === 0 ? stdout : undefined;
}
