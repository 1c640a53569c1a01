/** Generic netlink, as far as a client of one family needs it. Numbers are in the machine's byte order. */
import { closeSync, readSync, write } from 'node:fs';
import { endianness } from 'node:os';
import { promisify } from 'node:util';
import { checked, systemError } from './errno.js';
import { native } from './native.js';

const LITTLE_ENDIAN = endianness() === 'LE';
const HEADER_BYTES = 16;
/** The command, the version and two spare bytes. */
const FAMILY_HEADER_BYTES = 4;
const ATTRIBUTE_HEADER_BYTES = 4;
const NESTED = 0x8000;
const TYPE_MASK = 0x3fff;
const REQUEST_WITH_ACKNOWLEDGEMENT = 1 | 4;
/** The type of a message with an error number, which is 0 for an acknowledgement. */
const OUTCOME = 2;
const Controller = { ID: 16, GET_FAMILY: 3, FAMILY_ID: 1, FAMILY_NAME: 2, GROUPS: 7, GROUP_ID: 2 } as const;

export type Attributes = ReadonlyMap<number, Buffer>;

const padded = (lengthBytes: number): number => 4 * Math.ceil(lengthBytes / 4);
const viewOf = (bytes: Buffer): DataView => new DataView(bytes.buffer, bytes.byteOffset, bytes.length);
const bytesOf = (numbers: Uint16Array | Uint32Array | BigUint64Array): Buffer => Buffer.from(numbers.buffer);

function encode(type: number, value: Buffer): Buffer {
  const header = bytesOf(Uint16Array.of(ATTRIBUTE_HEADER_BYTES + value.length, type));
  return Buffer.concat([header, value], ATTRIBUTE_HEADER_BYTES + padded(value.length));
}

export const attribute = {
  uint32: (type: number, value: number): Buffer => encode(type, bytesOf(Uint32Array.of(value))),
  uint64: (type: number, value: number): Buffer => encode(type, bytesOf(BigUint64Array.of(BigInt(value)))),
  text: (type: number, value: string): Buffer => encode(type, Buffer.from(`${value}\0`)),
  nest: (type: number, inner: Buffer): Buffer => encode(type | NESTED, inner),
};

export function parseAttributes(bytes: Buffer): Attributes {
  const [view, found] = [viewOf(bytes), new Map<number, Buffer>()];
  for (let at = 0; at + ATTRIBUTE_HEADER_BYTES <= bytes.length;) {
    const lengthBytes = Math.max(ATTRIBUTE_HEADER_BYTES, view.getUint16(at, LITTLE_ENDIAN));
    const type = view.getUint16(at + 2, LITTLE_ENDIAN) & TYPE_MASK;
    found.set(type, bytes.subarray(at + ATTRIBUTE_HEADER_BYTES, at + lengthBytes));
    at += padded(lengthBytes);
  }
  return found;
}

export function uint32Of(attributes: Attributes, type: number): number {
  return viewOf(attributes.get(type)!).getUint32(0, LITTLE_ENDIAN);
}

const attributesOf = (message: Buffer): Attributes =>
  parseAttributes(message.subarray(HEADER_BYTES + FAMILY_HEADER_BYTES));

/** Its calls fail as those of `node:fs` do, with an error that has a `code`. */
export class NetlinkSocket {
  private readonly fd = checked(native().openNetlink());
  private readonly buffer = Buffer.alloc(8192);

  async findFamily(name: string): Promise<{ id: number; groups: number[] }> {
    const reply = await this.request(Controller.ID, Controller.GET_FAMILY, [
      attribute.text(Controller.FAMILY_NAME, name),
    ]);
    const groups = [...parseAttributes(reply.get(Controller.GROUPS) ?? Buffer.alloc(0)).values()];
    return {
      id: viewOf(reply.get(Controller.FAMILY_ID)!).getUint16(0, LITTLE_ENDIAN),
      groups: groups.map((group) => uint32Of(parseAttributes(group), Controller.GROUP_ID)),
    };
  }

  /** One at a time. The kernel does the work within the write, which therefore runs on another thread. */
  async request(family: number, command: number, attributes: readonly Buffer[]): Promise<Attributes> {
    const body = Buffer.concat([Buffer.of(command, 1, 0, 0), ...attributes]);
    const length = bytesOf(Uint32Array.of(HEADER_BYTES + body.length));
    const kind = bytesOf(Uint16Array.of(family, REQUEST_WITH_ACKNOWLEDGEMENT));
    await promisify(write)(this.fd, Buffer.concat([Buffer.concat([length, kind], HEADER_BYTES), body]));
    let reply: Attributes = new Map();
    for (const message of this.messages()) {
      const view = viewOf(message);
      if (view.getUint16(4, LITTLE_ENDIAN) !== OUTCOME) reply = attributesOf(message);
      else if (view.getInt32(HEADER_BYTES, LITTLE_ENDIAN) < 0)
        throw systemError(view.getInt32(HEADER_BYTES, LITTLE_ENDIAN));
    }
    return reply;
  }

  /** A socket that has joined a group takes no more requests, whose replies would mingle with the notices. */
  join(group: number): void {
    checked(native().joinNetlinkGroup(this.fd, group));
  }

  /** Those that came since the last call. Fails with ENOBUFS if some were lost. */
  notices(): Attributes[] {
    return Array.from(this.messages(), attributesOf);
  }

  close(): void {
    closeSync(this.fd);
  }

  private *messages(): Generator<Buffer> {
    try {
      for (;;) yield Buffer.from(this.buffer.subarray(0, readSync(this.fd, this.buffer)));
    } catch (error) {
      if ((error as NodeJS.ErrnoException).code !== 'EAGAIN') throw error;
    }
  }
}
