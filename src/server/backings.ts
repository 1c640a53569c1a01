/** Opens the backings of volumes, and adds what is known of the arrays under them. */
import { statSync } from 'node:fs';
import { resolve } from 'node:path';
import { openBacking, reopenBacking } from '../backing/open.js';
import type { Backing, BackingIdentity } from '../block/backing.js';
import type { CallOptions, DeviceInfo, Extent } from '../block/block-device.js';
import type { Completion } from '../base/steps.js';
import { HibachiError } from '../base/errors.js';
import type { ArrayGeometry } from '../block/geometry.js';
import type { Log } from '../base/log.js';
import { formatNbdUri, isNbdUri, parseNbdUri } from '../net/nbd/uri.js';
import { hasMagic } from '../store/devices.js';
import type { ArrayState, AttachRequest } from './control/service.js';

/** What raid/ knows, which lies above this layer. */
export interface ArrayProbe {
  describeArray(path: string): { readonly geometry?: ArrayGeometry; readonly warning?: string } | undefined;
  arrayHealth(path: string): ArrayState | undefined;
}

export interface BackingsOptions {
  readonly arrays?: ArrayProbe;
  /** For hardware RAID, which tells Linux nothing. It wins over what `arrays` finds. */
  readonly geometryOf?: (volume: string) => ArrayGeometry | undefined;
  /** Leaves the other volumes unopened, so that a job on one, and its `trust`, cannot touch them. */
  readonly onlyVolumes?: readonly string[];
}

/** The same place, as seen from any working folder. */
export function absoluteLocation(location: string): string {
  return isNbdUri(location) ? formatNbdUri(parseNbdUri(location)) : resolve(location);
}

export class Backings {
  /** Only these are asked for their health: to look at any other path might hang with its file system. */
  private readonly onArrays = new Set<string>();

  constructor(
    private readonly cachePath: string,
    private readonly log: Log,
    private readonly options: BackingsOptions = {},
  ) {}

  /** For a new volume. */
  async open({ backing: location, name, id, readOnly, force, adopt }: AttachRequest): Promise<Backing> {
    if (isSameNode(location, this.cachePath)) {
      throw new HibachiError(
        `${location} is the cache itself: give the fast device as the cache, the array as backing`,
      );
    }
    const backing = await openBacking(location, { id, readOnly, log: this.log });
    try {
      if (!force && !adopt) await refuseCache(backing);
      return this.describe(backing, name);
    } catch (error) {
      await backing.close();
      throw error;
    }
  }

  async reopen(identity: BackingIdentity, { name, readOnly }: { name: string; readOnly: boolean }): Promise<Backing> {
    if (this.options.onlyVolumes?.includes(name) === false) throw new HibachiError('another volume is being worked on');
    return this.describe(await reopenBacking(identity, { readOnly, log: this.log }), name);
  }

  healthAt(location: string): ArrayState | undefined {
    return this.onArrays.has(location) ? this.options.arrays?.arrayHealth(location) : undefined;
  }

  private describe(backing: Backing, volume: string): Backing {
    const { kind, location } = backing.identity;
    const findGeometry = (): ArrayGeometry | undefined => {
      const array = kind === 'nbd' ? undefined : this.options.arrays?.describeArray(location);
      if (array) this.onArrays.add(location);
      if (array?.warning) this.log.warn({ volume }, array.warning);
      return this.options.geometryOf?.(volume) ?? array?.geometry;
    };
    return new StripedBacking(backing, findGeometry);
  }
}

function isSameNode(...paths: [string, string]): boolean {
  try {
    const [a, b] = paths.map((path) => statSync(path, { bigint: true }));
    return (a.dev === b.dev && a.ino === b.ino) || (a.isBlockDevice() && b.isBlockDevice() && a.rdev === b.rdev);
  } catch {
    return false;
  }
}

async function refuseCache(backing: Backing): Promise<void> {
  const head = Buffer.alloc(backing.info.sectorBytes);
  await backing.read(0, head);
  if (!hasMagic(head)) return;
  throw new HibachiError(
    `the backing ${backing.identity.location} is itself a cache. Are the two in the wrong order? The cache comes ` +
      'first. To serve it as a volume all the same, use "hibachi attach --force"',
  );
}

/** A backing with its geometry, which is looked up again when it grows: a reshape changes both. */
class StripedBacking implements Backing {
  private known: DeviceInfo;

  constructor(
    private readonly inner: Backing,
    private readonly findGeometry: () => ArrayGeometry | undefined,
  ) {
    this.known = this.describe();
  }

  get identity(): BackingIdentity {
    return this.inner.identity;
  }

  get info(): DeviceInfo {
    if (this.known.sizeBytes !== this.inner.info.sizeBytes) this.known = this.describe();
    return this.known;
  }

  read = (offsetBytes: number, into: Uint8Array, options?: CallOptions): Completion =>
    this.inner.read(offsetBytes, into, options);
  write = (offsetBytes: number, data: Uint8Array, options?: CallOptions): Completion =>
    this.inner.write(offsetBytes, data, options);
  writeZeroes = (offsetBytes: number, lengthBytes: number, options?: CallOptions): Completion =>
    this.inner.writeZeroes(offsetBytes, lengthBytes, options);
  trim = (offsetBytes: number, lengthBytes: number, options?: CallOptions): Completion =>
    this.inner.trim(offsetBytes, lengthBytes, options);
  flush = (options?: CallOptions): Completion => this.inner.flush(options);
  extents = (offsetBytes: number, lengthBytes: number): Promise<Extent[]> =>
    this.inner.extents(offsetBytes, lengthBytes);
  refresh = (): Promise<void> => this.inner.refresh();
  close = (): Promise<void> => this.inner.close();

  private describe(): DeviceInfo {
    const { sizeBytes, sectorBytes, readOnly, geometry } = this.inner.info;
    return { sizeBytes, sectorBytes, readOnly, geometry: this.findGeometry() ?? geometry };
  }
}
