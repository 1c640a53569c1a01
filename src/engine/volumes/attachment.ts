/** The checks between a backing and a volume, and what a new volume is called. */
import { createHash } from 'node:crypto';
import type { Backing, BackingIdentity } from '../../block/backing.js';
import { HibachiError, UsageError } from '../../base/errors.js';
import { PAGE_BYTES, PAGES_PER_VOLUME } from '../../block/page.js';
import type { ScsiIdentity } from '../../block/export.js';
import { type Catalog, MAX_FACTS_BYTES, type VolumeFacts } from '../../store/store.js';
import type { Volume } from './volume.js';

const MAX_LUN = 16383;
/** Hosts find only these by themselves. */
const USUAL_LUNS = 256;

export interface AttachOptions extends Partial<ScsiIdentity> {
  readonly name: string;
  readonly readOnly?: boolean;
  /** Takes a backing that another cache holds, and gives up what that one has not written back. */
  readonly takeOver?: boolean;
}

type Described = Pick<Backing, 'identity' | 'info'>;

export function newVolumeFacts(catalog: Catalog, backing: Backing, options: AttachOptions): VolumeFacts {
  const others = catalog.volumes.map((volume) => volume.facts);
  if (others.length >= catalog.maxVolumes) {
    throw new HibachiError(`this cache has room for ${catalog.maxVolumes} volumes: detach one, or use a larger cache`);
  }
  // From the backing alone, so that a new cache device gives hosts the same disk.
  const digest = createHash('sha256').update(sameness(backing.identity)).digest('hex');
  const facts: VolumeFacts = {
    name: options.name,
    identity: backing.identity,
    sizeBytes: backing.info.sizeBytes,
    sectorBytes: backing.info.sectorBytes,
    readOnly: options.readOnly ?? false,
    settings: {},
    lun: options.lun ?? unusedLun(catalog),
    held: false,
    generation: 0,
    serial: options.serial ?? digest.slice(16, 48),
    naa: options.naa?.toLowerCase() ?? `3${digest.slice(0, 15)}`,
  };
  checkAttachOptions(facts);
  checkNotAttached(others, backing);
  for (const key of ['name', 'lun', 'serial', 'naa'] as const) {
    const rival = others.find((other) => other[key] === facts[key]);
    if (rival) throw new HibachiError(`volume ${rival.name} already has the ${key} ${facts[key]}: choose another`);
  }
  checkUsable(backing);
  return facts;
}

/** A host that still knows a detached volume's LUN must not find another disk there. */
export function retireLun({ facts }: Catalog, lun: number): void {
  if (lun < USUAL_LUNS && !facts.retiredLuns.includes(lun)) facts.retiredLuns.push(lun);
}

/** The one after the highest that was ever used, or else the lowest that never was. */
function unusedLun({ facts, volumes }: Catalog): number {
  const used = [...facts.retiredLuns, ...volumes.map((volume) => volume.facts.lun)];
  const candidates = [Math.max(-1, ...used) + 1, ...Array(USUAL_LUNS).keys()];
  const lun = candidates.find((each) => each < USUAL_LUNS && !used.includes(each));
  if (lun !== undefined) return lun;
  throw new HibachiError(`every LUN below ${USUAL_LUNS} has been used: give --lun one that no host knows any more`);
}

export function checkNotAttached(others: readonly VolumeFacts[], backing: Backing): void {
  const twin = others.find((other) => sameness(other.identity) === sameness(backing.identity));
  if (twin) throw new HibachiError(`${backing.identity.location} is already attached, as volume ${twin.name}`);
}

/** Refuses a backing on which the volume's data would not fit. */
export function checkFits(volume: Volume, backing: Described): void {
  const { facts } = volume.record;
  const { sizeBytes, sectorBytes } = backing.info;
  const { location } = backing.identity;
  checkUsable(backing);
  if (sizeBytes < facts.sizeBytes) {
    throw new HibachiError(
      `${location} has shrunk from ${facts.sizeBytes} to ${sizeBytes} bytes. Restore its size; ` +
        `if it was meant, detach volume ${facts.name} and attach it again`,
    );
  }
  if ((volume.pages.dirtyPages > 0 || volume.service) && sectorBytes > facts.sectorBytes) {
    throw new HibachiError(
      `${location} has sectors of ${sectorBytes} bytes, and the volume was served with ${facts.sectorBytes}. ` +
        'Drain it to a backing with the old sector size',
    );
  }
}

function checkUsable({ identity, info }: Described): void {
  if (info.sizeBytes === 0) throw new HibachiError(`${identity.location} is empty or inactive: it has no size`);
  if (info.sizeBytes > PAGES_PER_VOLUME * PAGE_BYTES) {
    throw new HibachiError(`${identity.location} is larger than the 4 PiB that a volume can be`);
  }
  if (![512, 1024, 2048, 4096].includes(info.sectorBytes)) {
    throw new HibachiError(`${identity.location} has sectors of ${info.sectorBytes} bytes; 512 to 4096 are supported`);
  }
  if (Buffer.byteLength(JSON.stringify(identity)) > MAX_FACTS_BYTES - 2048) {
    throw new HibachiError("the backing's path and id are too long to store: keep them under 4000 bytes together");
  }
}

/** Throws a `UsageError` for a name or identity that no volume can have. */
export function checkAttachOptions({ name, lun = 0, serial, naa }: AttachOptions): void {
  if (name === '' || name !== name.trim() || Buffer.byteLength(name) > 255 || /\p{Cc}/u.test(name)) {
    throw new UsageError("a volume's name has 1 to 255 bytes, no control characters, and no space at either end");
  }
  if (!Number.isInteger(lun) || lun < 0 || lun > MAX_LUN) throw new UsageError(`a LUN is from 0 to ${MAX_LUN}`);
  if (serial !== undefined && !/^[ -~]{1,128}$/.test(serial))
    throw new UsageError('a serial number has 1 to 128 printable ASCII characters');
  if (naa !== undefined && !/^([235][0-9a-f]{15}|6[0-9a-f]{31})$/i.test(naa)) {
    throw new UsageError(
      'an NAA identifier is 16 hexadecimal digits that start with 2, 3 or 5, or 32 that start with 6',
    );
  }
}

/** An inode number alone repeats between file systems. */
function sameness({ kind, id, location }: BackingIdentity): string {
  return kind === 'file' ? `${id} ${location}` : id;
}
