import { crc32c } from '../../linux/crc32c.js';
import type { Inbox } from '../../net/inbox.js';
import { NO_BYTES } from '../scsi/task.js';
import {
  DEFAULT_SEGMENT_BYTES,
  DIGEST_BYTES,
  Header,
  HEADER_BYTES,
  NO_DIGESTS,
  paddingOf,
  ProtocolError,
} from './pdu.js';

export interface PduSink {
  /** Memory for the data segment that follows this header: exactly `header.dataBytes`, which is not 0. */
  bufferFor(header: Header): Buffer;
  /** The header is good until the call returns. `intact` is false after a wrong data digest. */
  onPdu(header: Header, data: Buffer, intact: boolean): void;
}

/** Cuts a stream into PDUs and checks their digests. It knows no socket. */
export class PduReader {
  digests = NO_DIGESTS;
  maxDataBytes = DEFAULT_SEGMENT_BYTES;
  private readonly header = new Header();
  /** The segment of the PDU whose header has been read. */
  private data: Buffer | undefined;

  constructor(private readonly inbox: Inbox) {}

  /** Hands on one PDU, or returns false if it has not all come. Throws a `ProtocolError` where framing is lost. */
  next(sink: PduSink): boolean {
    const { inbox, header } = this;
    if (this.data === undefined) {
      if (!this.readHeader()) return false;
      if (header.dataBytes === 0) {
        sink.onPdu(header, NO_BYTES, true);
        return true;
      }
      this.data = sink.bufferFor(header);
      inbox.fill(this.data);
    }
    const { data } = this;
    const padding = paddingOf(data.length);
    const trailerBytes = padding + (this.digests.dataDigest ? DIGEST_BYTES : 0);
    if (inbox.filling || inbox.available < trailerBytes) return false;
    const intact = !this.digests.dataDigest || this.digestMatches(padding, crc32c(data));
    inbox.skip(trailerBytes);
    this.data = undefined;
    sink.onPdu(header, data, intact);
    return true;
  }

  /** Additional header segments are passed over: they carry long CDBs and bidirectional lengths, and no command here has either. */
  private readHeader(): boolean {
    const { inbox, header } = this;
    if (inbox.available < HEADER_BYTES) return false;
    const { view, start } = inbox;
    const headerBytes = HEADER_BYTES + 4 * view.getUint8(start + 4);
    const totalBytes = headerBytes + (this.digests.headerDigest ? DIGEST_BYTES : 0);
    if (inbox.available < totalBytes) return false;
    if (this.digests.headerDigest && !this.digestMatches(headerBytes, 0)) {
      throw new ProtocolError('a header digest is wrong: the network damaged a PDU');
    }
    for (let at = 0; at < HEADER_BYTES; at += 4) header.setWord(at, view.getInt32(start + at));
    if (header.dataBytes > this.maxDataBytes) {
      throw new ProtocolError(`a data segment of ${header.dataBytes} bytes is over the limit of ${this.maxDataBytes}`);
    }
    inbox.skip(totalBytes);
    return true;
  }

  /** Whether the inbox's first bytes are followed by their digest. */
  private digestMatches(lengthBytes: number, previous: number): boolean {
    const { bytes, start } = this.inbox;
    return crc32c(bytes.subarray(start, start + lengthBytes), previous) === bytes.readUInt32LE(start + lengthBytes);
  }
}
