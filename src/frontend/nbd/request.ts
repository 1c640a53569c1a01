import type { DeviceInfo } from '../../block/block-device.js';
import { BlockError } from '../../base/errors.js';
import { Command, CommandFlag, getUint64, Magic, MAX_PAYLOAD_BYTES, ProtocolError } from '../../net/nbd/wire.js';
import type { Agreement } from './negotiation.js';

export interface Request {
  readonly command: number;
  readonly flags: number;
  /** The cookie is 64 opaque bits, more than a number holds. */
  readonly cookieHigh: number;
  readonly cookieLow: number;
  readonly offsetBytes: number;
  readonly lengthBytes: number;
  /** From the pool: a write's data, or the room for a read's. */
  payload: Buffer | undefined;
}

/** Throws a `ProtocolError` if the stream cannot be followed past this header. */
export function decodeRequest(view: DataView, at: number): Request {
  if (view.getUint32(at) !== Magic.REQUEST) throw new ProtocolError('a request has a bad magic');
  const command = view.getUint16(at + 6);
  const lengthBytes = view.getUint32(at + 24);
  if (command === Command.WRITE && lengthBytes > MAX_PAYLOAD_BYTES) {
    throw new ProtocolError(`a write of ${lengthBytes} bytes is over the limit of ${MAX_PAYLOAD_BYTES}`);
  }
  return {
    command,
    flags: view.getUint16(at + 4),
    cookieHigh: view.getInt32(at + 8),
    cookieLow: view.getInt32(at + 12),
    offsetBytes: getUint64(view, at + 16),
    lengthBytes,
    payload: undefined,
  };
}

/** Whether the request needs a buffer of its length. */
export function carriesData({ command, lengthBytes }: Request): boolean {
  return command <= Command.WRITE && lengthBytes <= MAX_PAYLOAD_BYTES;
}

export function changesData({ command }: Request): boolean {
  return command === Command.WRITE || command === Command.WRITE_ZEROES || command === Command.TRIM;
}

export function isAligned({ offsetBytes, lengthBytes }: Request, { sectorBytes }: DeviceInfo): boolean {
  return lengthBytes % sectorBytes === 0 && Number.isInteger(offsetBytes / sectorBytes);
}

/** The error that the protocol prescribes for a request that must not reach the device. */
export function refuseRequest(request: Request, info: DeviceInfo, agreement: Agreement): BlockError | undefined {
  const { command, flags, offsetBytes, lengthBytes } = request;
  if (command > Command.BLOCK_STATUS) return invalid(`command ${command} is not supported`);
  if (flags > CommandFlag.FUA && flags & ~(CommandFlag.FUA | ownFlag(command, agreement))) {
    return invalid(`flags ${flags} do not go with command ${command}`);
  }
  if (command === Command.FLUSH) return;
  const writes = command === Command.WRITE || command === Command.WRITE_ZEROES;
  if ((info.readOnly || agreement.readOnly) && changesData(request))
    return new BlockError('EPERM', 'the export is read-only');
  if (offsetBytes + lengthBytes > info.sizeBytes) {
    return new BlockError(writes ? 'ENOSPC' : 'EINVAL', `the export ends at byte ${info.sizeBytes}`);
  }
  if (lengthBytes === 0 || !isAligned(request, info)) {
    return invalid(`a request covers one or more whole sectors of ${info.sectorBytes} bytes`);
  }
  if (command === Command.READ && !request.payload) return invalid(`a read is at most ${MAX_PAYLOAD_BYTES} bytes`);
  if (command === Command.BLOCK_STATUS && !agreement.blockStatus) return invalid('no metadata context was selected');
}

/** FUA may come on any command; each other flag belongs to one. */
function ownFlag(command: number, { structured }: Agreement): number {
  if (command === Command.READ) return structured ? CommandFlag.DF : 0;
  if (command === Command.WRITE_ZEROES) return CommandFlag.NO_HOLE;
  return command === Command.BLOCK_STATUS ? CommandFlag.REQ_ONE : 0;
}

function invalid(message: string): BlockError {
  return new BlockError('EINVAL', message);
}
