/** Text requests after login, chiefly SendTargets (RFC 7143, 11.10 and appendix C). */
import { foldIscsiName } from '../../net/peer.js';
import { NO_BYTES } from '../scsi/task.js';
import { PORTAL_GROUP_TAG } from './names.js';
import { isLoginKey, type Parameters } from './negotiation.js';
import type { PduWriter } from './pdu-writer.js';
import { At, CONTINUES, FINAL, type Header, NO_TAG, Opcode, RejectReason } from './pdu.js';
import { encodeKeys, TextCollector, type TextKeys } from './text-keys.js';

/** The target as one initiator may know it. */
export interface TargetListing {
  readonly iqn: string;
  /** As `HOST:PORT`. With none, the initiator is not told of the target. */
  portals(): readonly string[];
}

/** One exchange runs at a time, so one tag is enough to mean "go on". */
const GO_ON = 1;

export class TextExchange {
  private request = new TextCollector();
  private unsent = NO_BYTES;
  private openTaskTag: number | undefined;

  constructor(
    private readonly writer: PduWriter,
    private readonly parameters: Parameters,
    private readonly listing: TargetListing,
    private readonly discovery: boolean,
  ) {}

  receive(request: Header, data: Buffer): void {
    const transferTag = request.word(At.transferTag);
    if (transferTag === NO_TAG) {
      this.request = new TextCollector();
      this.unsent = NO_BYTES;
    } else if (transferTag !== GO_ON || request.taskTag !== this.openTaskTag) {
      return this.writer.reject(request, RejectReason.invalidField);
    }
    this.request.add(data);
    if (!(request.flags & CONTINUES) && this.unsent.length === 0) {
      this.unsent = encodeKeys(this.request.take().flatMap(([key, value]) => this.answer(key, value)));
    }

    const part = this.unsent.subarray(0, this.parameters.sendSegmentBytes);
    this.unsent = this.unsent.subarray(part.length);
    const flags = this.unsent.length > 0 ? CONTINUES : request.flags & FINAL;
    this.openTaskTag = flags === FINAL ? undefined : request.taskTag;
    const header = this.writer.beginStatus(Opcode.textResponse, flags, request.taskTag);
    header.setWord(At.transferTag, flags === FINAL ? NO_TAG : GO_ON);
    this.writer.send(part);
  }

  private answer(key: string, value: string): TextKeys {
    if (key !== 'SendTargets') {
      const answer = isLoginKey(key) ? 'Reject' : this.parameters.negotiate(key, value);
      return answer === undefined ? [] : [[key, answer]];
    }
    const [iqn, portals] = [this.listing.iqn, this.listing.portals()];
    if (value === (this.discovery ? '' : 'All')) return [[key, 'Reject']];
    const wanted = value === 'All' || value === '' || foldIscsiName(value) === iqn;
    if (!wanted || portals.length === 0) return [];
    return [['TargetName', iqn], ...portals.map((at) => ['TargetAddress', `${at},${PORTAL_GROUP_TAG}`] as const)];
  }
}
