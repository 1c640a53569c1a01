/** iSCSI names, and how SCSI spells the ports that they belong to (RFC 7143, 4.2.7; SPC-4, 7.6.4.6). */
import { UsageError } from '../../base/errors.js';
import { foldIscsiName, isUsableIscsiName, MAX_ISCSI_NAME_BYTES } from '../../net/peer.js';
import { paddedName } from '../scsi/fields.js';
import type { TargetPort } from '../scsi/target.js';

export const DEFAULT_IQN = 'iqn.2026-01.invalid.hibachi:cache';

/** All portals are in one group, and so are one SCSI port: a registration does not depend on their order. */
export const PORTAL_GROUP_TAG = 1;

const STANDARD_NAME = /^(iqn\.\d{4}-\d\d\.[\p{L}\p{N}.:-]+|eui\.[\da-f]{16}|naa\.([\da-f]{16}){1,2})$/u;

export function parseTargetName(text: string): string {
  const name = foldIscsiName(text.trim());
  if (STANDARD_NAME.test(name) && isUsableIscsiName(name)) return name;
  throw new UsageError(
    `${JSON.stringify(text)} is not an iSCSI name: write it like ${DEFAULT_IQN}, in at most ${MAX_ISCSI_NAME_BYTES} letters, digits, dots, dashes and colons`,
  );
}

export function initiatorPortName(initiatorName: string, isid: string): string {
  return `${initiatorName},i,0x${isid}`;
}

export function targetPort(iqn: string): TargetPort {
  const protocol = 0x5;
  return {
    deviceName: iqn,
    name: `${iqn},t,0x${PORTAL_GROUP_TAG.toString(16).padStart(4, '0')}`,
    protocol,
    versionDescriptor: 0x0960,
    transportId(portName) {
      const name = paddedName(portName);
      const namesAPort = 0x40;
      return Buffer.concat([Buffer.of(namesAPort | protocol, 0, name.length >> 8, name.length & 0xff), name]);
    },
  };
}
