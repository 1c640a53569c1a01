import { crc32c } from '../../linux/crc32c.js';
import type { Outbox } from '../../net/outbox.js';
import { NO_BYTES } from '../scsi/task.js';
import type { CommandWindow } from './command-window.js';
import { At, DIGEST_BYTES, FINAL, Header, HEADER_BYTES, NO_DIGESTS, NO_TAG, Opcode, paddingOf } from './pdu.js';

const PADDING = [0, 1, 2, 3].map((length) => Buffer.alloc(length));

/** Puts PDUs in an outbox, with their sequence numbers and digests. `begin` one, set its own fields, then `send` it. */
export class PduWriter {
  digests = NO_DIGESTS;
  /** The number that the next status will have. */
  statSn = 0;
  private readonly header = new Header();

  constructor(
    readonly outbox: Outbox,
    private readonly window: CommandWindow,
    private readonly onGathered: () => void,
  ) {}

  begin(opcode: number, flags: number, taskTag: number): Header {
    const { header } = this;
    header.setWord(0, (opcode << 24) | (flags << 16));
    for (let at = 4; at < HEADER_BYTES; at += 4) header.setWord(at, 0);
    header.setWord(At.taskTag, taskTag);
    header.setWord(At.statSn, this.statSn);
    header.setWord(At.expCmdSn, this.window.expCmdSn);
    header.setWord(At.maxCmdSn, this.window.advertise());
    return header;
  }

  /** For a PDU that uses up a StatSN. */
  beginStatus(opcode: number, flags: number, taskTag: number): Header {
    const header = this.begin(opcode, flags, taskTag);
    this.statSn = (this.statSn + 1) >>> 0;
    return header;
  }

  /** `data` must not change until it is sent. With `pooled`, it then goes back to the pool. */
  send(data: Buffer = NO_BYTES, pooled = false): void {
    const { outbox, header, digests } = this;
    header.setWord(4, data.length);
    outbox.append(header.bytes);
    if (digests.headerDigest) this.appendDigest(crc32c(header.bytes));
    if (data.length > 0) {
      const padding = PADDING[paddingOf(data.length)];
      const digest = digests.dataDigest ? crc32c(padding, crc32c(data)) : 0;
      if (pooled) outbox.appendPooled(data);
      else outbox.append(data);
      if (padding.length > 0) outbox.append(padding);
      if (digests.dataDigest) this.appendDigest(digest);
    }
    this.onGathered();
  }

  /** Asks the initiator for a sign of life. Any will do, so all pings have the same transfer tag, 0. */
  ping(): void {
    this.begin(Opcode.nopIn, FINAL, NO_TAG);
    this.send();
  }

  reject(rejected: Header, reason: number): void {
    this.beginStatus(Opcode.reject, FINAL, NO_TAG).bytes[At.response] = reason;
    this.send(Buffer.from(rejected.bytes));
  }

  private appendDigest(digest: number): void {
    const at = this.outbox.reserve(DIGEST_BYTES);
    this.outbox.view.setUint32(at, digest, true);
  }
}
