/** Opens the backings of volumes, and adds what is known of the arrays under them. */
import { existsSync, statSync } from 'node:fs';
import { resolve } from 'node:path';
import { arrayHealth, describeArray } from '../../raid/describe.js';
import { deviceHolding, nodeOf } from '../../raid/sysfs.js';
import { openHostClaims } from '../backing/claim-files.js';
import { openBacking, reopenBacking } from '../backing/open.js';
import type { Backing, BackingIdentity, ReadableDevice } from '../block/backing.js';
import type { CallOptions, DeviceInfo, Extent } from '../block/block-device.js';
import type { Completion } from '../base/steps.js';
import { HibachiError } from '../base/errors.js';
import type { ArrayGeometry } from '../block/geometry.js';
import type { HostClaims } from '../block/host-claim.js';
import type { Log } from '../base/log.js';
import { formatNbdUri, isNbdUri, parseNbdUri } from '../net/nbd/uri.js';
import { hasMagic } from '../store/devices.js';
import type { ArrayState, AttachRequest } from './control/service.js';

export interface BackingsOptions {
  /** For hardware RAID, which tells Linux nothing. It wins over what md says. */
  readonly geometryOf?: (volume: string) => ArrayGeometry | undefined;
  /** Leaves the other volumes unopened, so that a job on one, and its `trust`, cannot touch them. */
  readonly onlyVolumes?: readonly string[];
}

/** The same place, as seen from any working folder. */
export function absoluteLocation(location: string): string {
  return isNbdUri(location) ? formatNbdUri(parseNbdUri(location)) : resolve(location);
}

/** What the engine needs to claim backings on this host in a cache's name. */
export function claimOptions(cachePath: string): { claims: HostClaims; cachePath: string } {
  return { claims: openHostClaims(), cachePath: resolve(cachePath) };
}

/** Finds the md array under a path now, so that its health can later be read without a look at a file system that may hang. */
export function watchArray(path: string): () => ArrayState | undefined {
  const device = deviceHolding(path);
  if (!device || !arrayHealth(path)) return () => undefined;
  // A container may lack the node.
  const node = existsSync(nodeOf(device)) ? nodeOf(device) : path;
  return () => arrayHealth(node);
}

export class Backings {
  /** By the backing's location. */
  private readonly arrays = new Map<string, () => ArrayState | undefined>();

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
    return this.arrays.get(location)?.();
  }

  private describe(backing: Backing, volume: string): Backing {
    const { kind, location } = backing.identity;
    const findGeometry = (): ArrayGeometry | undefined => {
      const array = kind === 'nbd' ? undefined : describeArray(location);
      if (array) this.arrays.set(location, watchArray(location));
      else this.arrays.delete(location);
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
  checkReconnections = (check: (found: ReadableDevice) => Promise<void>): void =>
    this.inner.checkReconnections?.(check);
  close = (): Promise<void> => this.inner.close();

  private describe(): DeviceInfo {
    const { info } = this.inner;
    return { ...info, geometry: this.findGeometry() ?? info.geometry };
  }
}
