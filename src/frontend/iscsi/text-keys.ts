/** The `key=value` text of login and text PDUs (RFC 7143, 6.1). */
import { ProtocolError } from './pdu.js';

export type TextKeys = (readonly [key: string, value: string])[];

/** What the RFC asks a target to take in one negotiation step, with room for long authentication values. */
const MAX_TEXT_BYTES = 64 * 1024;

export function encodeKeys(keys: TextKeys): Buffer {
  return Buffer.from(keys.map(([key, value]) => `${key}=${value}\0`).join(''));
}

/** Joins text that may be continued over several PDUs. */
export class TextCollector {
  private text = Buffer.alloc(0);

  add(data: Buffer): void {
    if (this.text.length + data.length > MAX_TEXT_BYTES) throw new ProtocolError('the negotiation text is too long');
    this.text = Buffer.concat([this.text, data]);
  }

  take(): TextKeys {
    const pairs = this.text.toString().split('\0');
    this.text = Buffer.alloc(0);
    return pairs
      .filter((pair) => pair !== '')
      .map((pair) => {
        const match = /^([\w.+@#-]{1,63})=(.*)$/s.exec(pair);
        if (!match) throw new ProtocolError('the negotiation text is not key=value');
        return [match[1], match[2]];
      });
  }
}

/** Decimal, or hexadecimal after `0x`. Anything else gives NaN. */
export function parseNumber(value: string): number {
  return /^(\d{1,10}|0x[\da-f]{1,16})$/i.test(value) ? Number(value) : NaN;
}

/** Hexadecimal after `0x`, or base64 after `0b`. */
export function parseBinary(value: string): Buffer | undefined {
  const digits = value.slice(2);
  if (/^0x[\da-f]+$/i.test(value)) return Buffer.from(digits.length % 2 ? `0${digits}` : digits, 'hex');
  return /^0b[a-z\d+/]+={0,2}$/i.test(value) ? Buffer.from(digits, 'base64') : undefined;
}
