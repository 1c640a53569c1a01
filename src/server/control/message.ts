/** The control socket's framing: one line of JSON each way, then the connection ends. Notices may precede the reply. */
import type { Socket } from 'node:net';
import { HibachiError } from '../../base/errors.js';

export const MAX_REQUEST_BYTES = 64 * 1024;
export const MAX_REPLY_BYTES = 64 * 1024 * 1024;
const NEWLINE = 0x0a;

export interface Request {
  readonly call: string;
  readonly fields: Readonly<Record<string, unknown>>;
}

/** News of a call that goes on. */
export interface Notice {
  readonly notice: unknown;
}

export interface Reply {
  readonly result?: unknown;
  readonly error?: string;
  /** The error is the caller's wrong usage. */
  readonly usage?: boolean;
}

/** The other side closed the connection before its message was whole. */
export class HangUpError extends HibachiError {}

export function encodeMessage(message: Request | Notice | Reply): string {
  return `${JSON.stringify(message)}\n`;
}

export function readMessage(socket: Socket, maxBytes: number, onNotice?: (notice: unknown) => void): Promise<unknown> {
  return new Promise((resolve, reject) => {
    const chunks: Buffer[] = [];
    let bytes = 0;
    const take = (chunk: Buffer): void => {
      const end = chunk.indexOf(NEWLINE);
      chunks.push(end < 0 ? chunk : chunk.subarray(0, end));
      bytes += end < 0 ? chunk.length : end;
      if (end < 0 && bytes <= maxBytes) return;
      socket.off('data', take);
      if (bytes > maxBytes) return reject(new HibachiError(`a control message is over ${maxBytes} bytes`));
      let message: Partial<Notice> | null;
      try {
        message = JSON.parse(Buffer.concat(chunks.splice(0)).toString()) as Partial<Notice> | null;
      } catch {
        return reject(new HibachiError('a control message is not JSON'));
      }
      if (!onNotice || message?.notice === undefined) return resolve(message);
      onNotice(message.notice);
      bytes = 0;
      socket.on('data', take);
      take(chunk.subarray(end + 1));
    };
    const hangUp = (): void => reject(new HangUpError('the server stopped before it answered: see its log'));
    socket.on('data', take).on('end', hangUp).on('error', hangUp).on('close', hangUp);
  });
}
