/** The numbers of the NBD protocol, under its own names less their prefixes. Everything on the wire is big-endian. */

export const DEFAULT_PORT = 10809;
/** What every peer may assume when no block sizes were agreed. */
export const MAX_PAYLOAD_BYTES = 32 * 2 ** 20;
export const MAX_STRING_BYTES = 4096;
export const ALLOCATION_CONTEXT = 'base:allocation';

export const Magic = {
  GREETING: 0x4e42444d41474943n,
  OPTION: 0x49484156454f5054n,
  OPTION_REPLY: 0x3e889045565a9n,
  REQUEST: 0x25609513,
  SIMPLE_REPLY: 0x67446698,
  STRUCTURED_REPLY: 0x668e33ef,
} as const;

export const HeaderBytes = {
  GREETING: 18,
  OPTION: 16,
  OPTION_REPLY: 20,
  REQUEST: 28,
  SIMPLE_REPLY: 16,
  STRUCTURED_REPLY: 20,
} as const;

/** Follows the answer to EXPORT_NAME unless NO_ZEROES was agreed. */
export const EXPORT_PADDING_BYTES = 124;

export const HandshakeFlag = { FIXED_NEWSTYLE: 1, NO_ZEROES: 2 } as const;

export const Option = {
  EXPORT_NAME: 1,
  ABORT: 2,
  LIST: 3,
  STARTTLS: 5,
  INFO: 6,
  GO: 7,
  STRUCTURED_REPLY: 8,
  LIST_META_CONTEXT: 9,
  SET_META_CONTEXT: 10,
  /** Our own, from a host that stays mounted while it reconnects. Its data is a `StayFlag` word, then a link's id. */
  STAY: 0x48424331,
} as const;

export const StayFlag = { DURABLE: 1 } as const;
export const STAY_ID_BYTES = 16;

export const FIRST_OPTION_ERROR = 2 ** 31;

export const OptionReply = {
  ACK: 1,
  SERVER: 2,
  INFO: 3,
  META_CONTEXT: 4,
  ERR_UNSUP: FIRST_OPTION_ERROR + 1,
  ERR_POLICY: FIRST_OPTION_ERROR + 2,
  ERR_INVALID: FIRST_OPTION_ERROR + 3,
  ERR_TLS_REQD: FIRST_OPTION_ERROR + 5,
  ERR_UNKNOWN: FIRST_OPTION_ERROR + 6,
  ERR_BLOCK_SIZE_REQD: FIRST_OPTION_ERROR + 8,
  ERR_TOO_BIG: FIRST_OPTION_ERROR + 9,
} as const;

export const Info = { EXPORT: 0, NAME: 1, DESCRIPTION: 2, BLOCK_SIZE: 3 } as const;

export const ExportFlag = {
  HAS_FLAGS: 1 << 0,
  READ_ONLY: 1 << 1,
  SEND_FLUSH: 1 << 2,
  SEND_FUA: 1 << 3,
  SEND_TRIM: 1 << 5,
  SEND_WRITE_ZEROES: 1 << 6,
  SEND_DF: 1 << 7,
  CAN_MULTI_CONN: 1 << 8,
  SEND_CACHE: 1 << 10,
} as const;

export const Command = {
  READ: 0,
  WRITE: 1,
  DISC: 2,
  FLUSH: 3,
  TRIM: 4,
  CACHE: 5,
  WRITE_ZEROES: 6,
  BLOCK_STATUS: 7,
} as const;

export const CommandFlag = { FUA: 1, NO_HOLE: 2, DF: 4, REQ_ONE: 8 } as const;

export const CHUNK_FLAG_DONE = 1;
/** Every chunk type with this bit is an error, known or not. */
export const CHUNK_ERROR_BIT = 1 << 15;
export const Chunk = { NONE: 0, OFFSET_DATA: 1, OFFSET_HOLE: 2, BLOCK_STATUS: 5, ERROR: CHUNK_ERROR_BIT + 1 } as const;

export const ExtentFlag = { HOLE: 1, ZERO: 2 } as const;

export const Errno = { EPERM: 1, EIO: 5, EINVAL: 22, ENOSPC: 28, ESHUTDOWN: 108 } as const;

/** The peer broke the protocol, so the stream cannot be followed any further. */
export class ProtocolError extends Error {}

/** Inexact from 2^53 on, which is past the end of any export. */
export function getUint64(view: DataView, at: number): number {
  return view.getUint32(at) * 2 ** 32 + view.getUint32(at + 4);
}

export function setUint64(view: DataView, at: number, value: number): void {
  const high = Math.floor(value / 2 ** 32);
  view.setUint32(at, high);
  view.setUint32(at + 4, value - high * 2 ** 32);
}
