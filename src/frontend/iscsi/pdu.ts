/** The layout of a PDU (RFC 7143, section 11). */
import { HibachiError } from '../../base/errors.js';

export const HEADER_BYTES = 48;
export const DIGEST_BYTES = 4;

/** A task or transfer tag that names nothing. */
export const NO_TAG = 0xffff_ffff;

/** The limit of a data segment until one is declared, and throughout login. */
export const DEFAULT_SEGMENT_BYTES = 8192;

export const Opcode = {
  nopOut: 0x00,
  command: 0x01,
  taskManagement: 0x02,
  login: 0x03,
  text: 0x04,
  dataOut: 0x05,
  logout: 0x06,
  nopIn: 0x20,
  response: 0x21,
  taskManagementResponse: 0x22,
  loginResponse: 0x23,
  textResponse: 0x24,
  dataIn: 0x25,
  logoutResponse: 0x26,
  readyToTransfer: 0x31,
  reject: 0x3f,
} as const;

/** Bits of the second byte. */
export const FINAL = 0x80;
export const CONTINUES = 0x40;

/** Where fields start. Those that share a place belong to different PDUs. */
export const At = {
  response: 2,
  status: 3,
  lun: 8,
  isid: 8,
  tsih: 14,
  taskTag: 16,
  transferTag: 20,
  expectedLength: 20,
  referencedTag: 20,
  connectionId: 20,
  cmdSn: 24,
  statSn: 24,
  expStatSn: 28,
  expCmdSn: 28,
  maxCmdSn: 32,
  cdb: 32,
  referencedCmdSn: 32,
  dataSn: 36,
  loginStatus: 36,
  bufferOffset: 40,
  residual: 44,
  desiredLength: 44,
} as const;

export const RejectReason = {
  dataDigest: 0x02,
  protocolError: 0x04,
  notSupported: 0x05,
  tooManyImmediate: 0x06,
  taskInProgress: 0x07,
  invalidField: 0x09,
} as const;

/** The stream can no longer be trusted, so the connection ends. At recovery level 0 the initiator logs in again. */
export class ProtocolError extends HibachiError {}

/** A basic header segment. The reader and the writer each use one over and over. */
export class Header {
  readonly bytes = Buffer.alloc(HEADER_BYTES);
  private readonly view = new DataView(this.bytes.buffer, this.bytes.byteOffset, HEADER_BYTES);

  get opcode(): number {
    return this.bytes[0] & 0x3f;
  }

  get immediate(): boolean {
    return (this.bytes[0] & 0x40) !== 0;
  }

  get flags(): number {
    return this.bytes[1];
  }

  get dataBytes(): number {
    return this.view.getUint32(4) & 0xff_ffff;
  }

  get taskTag(): number {
    return this.view.getUint32(At.taskTag);
  }

  word(at: number): number {
    return this.view.getUint32(at);
  }

  setWord(at: number, value: number): void {
    this.view.setUint32(at, value);
  }
}

export function paddingOf(lengthBytes: number): number {
  return -lengthBytes & 3;
}

/** How far sequence number `a` is ahead of `b`, across the wrap at 2^32. */
export function serialDistance(a: number, b: number): number {
  return (a - b) | 0;
}

export interface Digests {
  readonly headerDigest: boolean;
  readonly dataDigest: boolean;
}

export const NO_DIGESTS: Digests = { headerDigest: false, dataDigest: false };
