/** The flags about volumes that several commands share. */
import { Option, type Command } from 'commander';
import { UsageError } from '../../src/base/errors.js';
import { integer } from '../../src/base/setting.js';
import { absoluteLocation } from '../../src/server/backings.js';
import type { AttachRequest } from '../../src/server/control/service.js';
import type { CacheOptions } from '../../src/server/cache.js';
import { combineTrust, TRUST, type TrustChoice } from '../../src/server/trust.js';
import { MAX_LUN } from '../../src/frontend/scsi/fields.js';
import { parsedBy, repeated } from '../options.js';
import { COMMAND_LOG } from '../output.js';

export type VolumeFlags = Pick<AttachRequest, 'id' | 'readOnly' | 'lun' | 'serial' | 'naa' | 'volatile' | 'takeOver'>;
export interface TrustFlag {
  readonly trust?: TrustChoice[];
}

export function trustOption(): Option {
  const help = `with no server running: ${TRUST.help} (may repeat)`;
  return new Option(`--trust <${TRUST.type.placeholder}>`, help).argParser(repeated(TRUST.type.parse));
}

/** For a command that finds no server, and so opens the cache itself. */
export function withoutServer({ trust }: TrustFlag = {}): Pick<CacheOptions, 'log' | 'trust'> {
  return { log: COMMAND_LOG, trust: combineTrust(trust) };
}

/** As tools print it: `naa.6001…` from ESXi, `0x6001…` from lsblk, `36001…` from multipath. */
export function parseNaa(text: string): string {
  const digits = /^(?:naa\.|(?:wwn-)?0x|3)?([0-9a-f]{16}|[0-9a-f]{32})$/.exec(text.trim().toLowerCase())?.[1];
  if (digits !== undefined) return digits;
  throw new UsageError(`${JSON.stringify(text)} is not an NAA designator: give its 16 or 32 hexadecimal digits`);
}

export function addVolumeOptions(command: Command): Command {
  return command
    .option('--id <id>', 'a name for a device that has no UUID, WWID or serial; it is then found by its path alone')
    .option('--read-only', 'refuse writes, and open the backing for reading only')
    .option('--lun <n>', 'its iSCSI LUN (default: the next one)', parsedBy(integer(0, MAX_LUN).parse))
    .option('--serial <text>', 'its SCSI serial number, to keep the one that hosts know (default: a new one)')
    .option('--naa <digits>', 'its SCSI NAA designator, likewise', parsedBy(parseNaa))
    .option('--volatile', 'accept a cache that a reboot erases, before a backing that it does not')
    .option('--take-over', 'take a backing that another cache holds, and give up what that one has not written back');
}

export function volumeFrom(
  backing: string,
  name: string,
  { id, readOnly, lun, serial, naa, volatile, takeOver }: VolumeFlags,
): AttachRequest {
  return { backing: absoluteLocation(backing), name, id, readOnly, lun, serial, naa, volatile, takeOver };
}
