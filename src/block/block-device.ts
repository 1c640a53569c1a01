import type { Cancellation } from '../base/cancellation.js';
import { BlockError } from '../base/errors.js';
import type { Completion } from '../base/steps.js';
import type { ArrayGeometry } from './geometry.js';

export interface CallOptions {
  /** The change is durable before the call completes. */
  readonly fua?: boolean;
  /**
   * Makes a request that is still waiting fail with ECANCELED. Part of it may have been done. One that has reached
   * a device runs to its end. Neither lands over a write that was issued after it.
   */
  readonly cancellation?: Cancellation;
  /** Zeroes must stay allocated. */
  readonly keepAllocated?: boolean;
}

export interface DeviceInfo {
  /** It can grow while the device is in use. */
  readonly sizeBytes: number;
  /** Offsets and lengths are multiples of this: 512 to 4096. */
  readonly sectorBytes: number;
  readonly readOnly: boolean;
  readonly geometry?: ArrayGeometry;
  /** True only where the device says that it has no moving parts. */
  readonly solidState?: boolean;
  /** True for storage that a reboot erases. */
  readonly volatile?: boolean;
}

export interface Extent {
  readonly lengthBytes: number;
  /** No space is allocated. */
  readonly hole: boolean;
  /** It is known to read as zeroes. */
  readonly zero: boolean;
}

/** A buffer belongs to the device until its call completes. */
export interface BlockDevice {
  readonly info: DeviceInfo;
  read(offsetBytes: number, into: Uint8Array, options?: CallOptions): Completion;
  write(offsetBytes: number, data: Uint8Array, options?: CallOptions): Completion;
  writeZeroes(offsetBytes: number, lengthBytes: number, options?: CallOptions): Completion;
  /** Advice: afterwards each sector of the range holds its old content or anything else. */
  trim(offsetBytes: number, lengthBytes: number, options?: CallOptions): Completion;
  /** Makes durable every change that completed before this call, whoever made it. */
  flush(options?: CallOptions): Completion;
  /** Describes the range from its start, in one extent or more. It may stop short of the end. */
  extents(offsetBytes: number, lengthBytes: number): Promise<Extent[]>;
}

/** A device that many hosts use at once. Overlapping writes land in the order of their calls. */
export interface SharedDevice extends BlockDevice {
  /** Advice that the range will be read soon. */
  prefetch(offsetBytes: number, lengthBytes: number, options?: CallOptions): Completion;
  /** Runs `work` while every other request for the range waits. `work` must use the device that it is given. */
  hold<T>(
    offsetBytes: number,
    lengthBytes: number,
    work: (held: Pick<BlockDevice, 'read' | 'write'>) => Promise<T>,
    options?: CallOptions,
  ): Promise<T>;
}

/** A rejection for a range that the device cannot take, or `undefined` for a good one. */
export function refuseRange(info: DeviceInfo, offsetBytes: number, lengthBytes: number): Promise<never> | undefined {
  const inside = offsetBytes >= 0 && lengthBytes >= 0 && offsetBytes + lengthBytes <= info.sizeBytes;
  if (inside && Number.isInteger(offsetBytes / info.sectorBytes) && lengthBytes % info.sectorBytes === 0) return;
  const cause = inside
    ? `are not whole sectors of ${info.sectorBytes} bytes`
    : `lie outside the device's ${info.sizeBytes} bytes`;
  return Promise.reject(new BlockError('EINVAL', `${lengthBytes} bytes at offset ${offsetBytes} ${cause}`));
}

/** As `refuseRange`, for a request that changes the device. */
export function refuseChange(info: DeviceInfo, offsetBytes: number, lengthBytes: number): Promise<never> | undefined {
  if (info.readOnly) return Promise.reject(new BlockError('EPERM', 'the device is read-only'));
  return refuseRange(info, offsetBytes, lengthBytes);
}
