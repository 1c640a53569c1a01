/** The operational keys (RFC 7143, section 13). The target offers none: it answers, and is content with the defaults. */
import { DEFAULT_SEGMENT_BYTES, type Digests } from './pdu.js';
import { parseNumber } from './text-keys.js';

/** The longest data segment that the target takes. */
export const RECEIVE_SEGMENT_BYTES = 256 * 1024;

/** Unsolicited data cannot be held off, so a window full of it must stay small. */
const FIRST_BURST_BYTES = 64 * 1024;

const MAX_LENGTH = 2 ** 24 - 1;
/** The greatest burst that is whole pages. */
const MAX_BURST_BYTES = 2 ** 24 - 4096;

/** The answer to an offer, or `undefined` for an offer that is not valid. */
type Rule = (offer: string) => string | undefined;

function firstOf(...known: string[]): Rule {
  return (offer) => offer.split(',').find((value) => known.includes(value));
}

/** A Boolean that the target's own value decides. */
function always(result: 'Yes' | 'No'): Rule {
  return (offer) => (offer === 'Yes' || offer === 'No' ? result : undefined);
}

const asOffered: Rule = (offer) => (offer === 'Yes' || offer === 'No' ? offer : undefined);

function atMost(ours: number, min: number, max: number): Rule {
  return (offer) => {
    const value = parseNumber(offer);
    return value >= min && value <= max ? String(Math.min(value, ours)) : undefined;
  };
}

const RULES: ReadonlyMap<string, Rule> = new Map([
  ['HeaderDigest', firstOf('CRC32C', 'None')],
  ['DataDigest', firstOf('CRC32C', 'None')],
  ['MaxConnections', atMost(1, 1, 65535)],
  ['InitialR2T', asOffered],
  ['ImmediateData', asOffered],
  ['MaxBurstLength', atMost(MAX_BURST_BYTES, 512, MAX_LENGTH)],
  ['FirstBurstLength', atMost(FIRST_BURST_BYTES, 512, MAX_LENGTH)],
  // The greater value wins this one, and the target needs no wait.
  ['DefaultTime2Wait', atMost(3600, 0, 3600)],
  ['DefaultTime2Retain', atMost(0, 0, 3600)],
  ['MaxOutstandingR2T', atMost(1, 1, 65535)],
  ['DataPDUInOrder', always('Yes')],
  ['DataSequenceInOrder', always('Yes')],
  ['ErrorRecoveryLevel', atMost(0, 0, 2)],
  ['TaskReporting', firstOf('RFC3720')],
  ['iSCSIProtocolLevel', atMost(1, 0, 31)],
  ['RDMAExtensions', always('No')],
  // Markers are obsolete, but initiators written to RFC 3720 still offer them.
  ['IFMarker', always('No')],
  ['OFMarker', always('No')],
  ['IFMarkInt', () => undefined],
  ['OFMarkInt', () => undefined],
]);

export function isLoginKey(key: string): boolean {
  return RULES.has(key);
}

/** What a session has agreed. */
export class Parameters implements Digests {
  headerDigest = false;
  dataDigest = false;
  initialR2t = true;
  immediateData = true;
  maxBurstBytes = 256 * 1024;
  firstBurstBytes = FIRST_BURST_BYTES;
  /** The longest data segment that the initiator takes. */
  sendSegmentBytes = DEFAULT_SEGMENT_BYTES;

  /** Notes an offer or a declaration. Returns the answer, if one is due. */
  negotiate(key: string, offer: string): string | undefined {
    if (key === 'InitiatorAlias') return undefined;
    if (key === 'MaxRecvDataSegmentLength') {
      const bytes = parseNumber(offer);
      if (!(bytes >= 512 && bytes <= MAX_LENGTH)) return 'Reject';
      this.sendSegmentBytes = bytes;
      return undefined;
    }
    const rule = RULES.get(key);
    if (rule === undefined) return 'NotUnderstood';
    const result = rule(offer);
    if (result === undefined) return 'Reject';
    if (key === 'HeaderDigest') this.headerDigest = result === 'CRC32C';
    if (key === 'DataDigest') this.dataDigest = result === 'CRC32C';
    if (key === 'InitialR2T') this.initialR2t = result === 'Yes';
    if (key === 'ImmediateData') this.immediateData = result === 'Yes';
    if (key === 'MaxBurstLength') this.maxBurstBytes = Number(result);
    if (key !== 'FirstBurstLength') return result;
    this.firstBurstBytes = Math.min(Number(result), this.maxBurstBytes);
    return String(this.firstBurstBytes);
  }
}
