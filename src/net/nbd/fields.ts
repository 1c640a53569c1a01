/** Builds and reads the handshake's messages, where clarity matters more than speed. */
import { ProtocolError } from './wire.js';

export function uint16(value: number): Buffer {
  return uint64(value).subarray(6);
}

export function uint32(value: number): Buffer {
  return uint64(value).subarray(4);
}

export function uint64(value: number | bigint): Buffer {
  const bytes = Buffer.alloc(8);
  bytes.writeBigUInt64BE(BigInt(value));
  return bytes;
}

/** The parts, after their total length in 32 bits. */
export function counted(...parts: (Uint8Array | string)[]): Buffer {
  const bytes = Buffer.concat(parts.map((part) => (typeof part === 'string' ? Buffer.from(part) : part)));
  return Buffer.concat([uint32(bytes.length), bytes]);
}

/** Throws a `ProtocolError` when a message is shorter than its fields. */
export class FieldReader {
  constructor(private rest: Buffer) {}

  uint16(): number {
    return this.take(2).readUInt16BE();
  }

  uint32(): number {
    return this.take(4).readUInt32BE();
  }

  uint64(): bigint {
    return this.take(8).readBigUInt64BE();
  }

  countedText(): string {
    return this.take(this.uint32()).toString();
  }

  remainingText(): string {
    return this.take(this.rest.length).toString();
  }

  expectEnd(): void {
    if (this.rest.length > 0) throw new ProtocolError('the message is longer than its fields');
  }

  private take(lengthBytes: number): Buffer {
    if (lengthBytes > this.rest.length) throw new ProtocolError('the message is shorter than its fields');
    const field = this.rest.subarray(0, lengthBytes);
    this.rest = this.rest.subarray(lengthBytes);
    return field;
  }
}

/** A peer's text, made safe and short enough for a message on a terminal. */
export function printable(text: string): string {
  return text.slice(0, 300).replace(/[\p{Cc}\p{Cf}]/gu, '?');
}
