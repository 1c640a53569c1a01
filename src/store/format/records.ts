/** Typed records: all of the cache's small state. A release keeps the types that it does not know. */
import { HibachiError } from '../../base/errors.js';

export const RecordType = { Cache: 1, Volume: 2, Fingerprint: 3, ExportState: 4, WarmList: 5, Witnesses: 6 } as const;

export interface StoredRecord {
  readonly type: number;
  /** 0 for a record of the whole cache. */
  readonly volumeId: number;
  readonly body: Buffer;
}

const RECORD_HEAD_BYTES = 12;

export function recordBytes(bodyBytes: number): number {
  return Math.ceil((RECORD_HEAD_BYTES + bodyBytes) / 8) * 8;
}

export function encodeRecords(records: readonly StoredRecord[]): Buffer {
  const bytes = Buffer.alloc(records.reduce((sum, record) => sum + recordBytes(record.body.length), 0));
  let at = 0;
  for (const { type, volumeId, body } of records) {
    bytes.writeUInt32LE(type, at);
    bytes.writeUInt32LE(volumeId, at + 4);
    bytes.writeUInt32LE(body.length, at + 8);
    body.copy(bytes, at + RECORD_HEAD_BYTES);
    at += recordBytes(body.length);
  }
  return bytes;
}

export function decodeRecords(bytes: Buffer): StoredRecord[] {
  const records: StoredRecord[] = [];
  for (let at = 0; at < bytes.length;) {
    const start = at + RECORD_HEAD_BYTES;
    const length = start <= bytes.length ? bytes.readUInt32LE(at + 8) : Infinity;
    if (start + length > bytes.length) throw malformedRecords('one runs past their end');
    const body = bytes.subarray(start, start + length);
    records.push({ type: bytes.readUInt32LE(at), volumeId: bytes.readUInt32LE(at + 4), body });
    at += recordBytes(length);
  }
  return records;
}

export function malformedRecords(cause: string): HibachiError {
  return new HibachiError(
    `the cache's records pass their checksum but make no sense (${cause}). Keep the device as it is, and report this`,
  );
}
