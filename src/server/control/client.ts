import type { Cancellation } from '../../base/cancellation.js';
import { HibachiError, UsageError } from '../../base/errors.js';
import { encodeMessage, HangUpError, MAX_REPLY_BYTES, MAX_REQUEST_BYTES, readMessage, type Reply } from './message.js';
import { connectToHolder } from './rendezvous.js';
import type { CacheService } from './service.js';

/** `status` never waits for a device, so only recovery or a frozen process takes this long. */
const STATUS_TIMEOUT_MS = 30_000;

/** The process that holds a cache, through its control socket; `undefined` if none answers for it. */
export async function findServer(cachePath: string): Promise<CacheService | undefined> {
  const probe = await connectToHolder(cachePath);
  if (probe === undefined) return undefined;
  probe.destroy();
  return {
    status: () => call(cachePath, 'status', {}, { timeoutMs: STATUS_TIMEOUT_MS }),
    attach: (request) => call(cachePath, 'attach', request),
    detach: (request, cancellation) => call(cachePath, 'detach', request, { cancellation }),
    drain: (request, cancellation) => call(cachePath, 'drain', request, { cancellation }),
    freeze: (request, cancellation, onNotice) => call(cachePath, 'freeze', request, { cancellation, onNotice }),
    verify: () => call(cachePath, 'verify', {}),
    resize: (request) => call(cachePath, 'resize', request),
    set: (request) => call(cachePath, 'set', request),
    reload: (request) => call(cachePath, 'reload', request),
  };
}

interface CallOptions<T> {
  readonly timeoutMs?: number;
  readonly cancellation?: Cancellation;
  readonly onNotice?: (notice: T) => void;
}

async function call<T>(
  cachePath: string,
  name: keyof CacheService,
  fields: object,
  { timeoutMs = 0, cancellation, onNotice }: CallOptions<T> = {},
): Promise<T> {
  const request = encodeMessage({ call: name, fields: { ...fields } });
  if (Buffer.byteLength(request) > MAX_REQUEST_BYTES) {
    throw new UsageError(`the arguments are over ${MAX_REQUEST_BYTES} bytes: shorten them`);
  }
  const socket = await connectToHolder(cachePath);
  if (socket === undefined) throw new HangUpError(`the server of ${cachePath} has stopped: run the command again`);
  // The server still answers, and so says whether the call was cancelled or had finished.
  const stopListening = cancellation?.onCancel(() => socket.end());
  try {
    if (cancellation?.cancelled) throw new HibachiError('cancelled: nothing was changed');
    const reply = await new Promise<Reply>((resolve, reject) => {
      const cause = `the server of ${cachePath} did not answer in ${timeoutMs / 1000} s`;
      socket.setTimeout(timeoutMs, () => reject(new HibachiError(`${cause}: it may be recovering; see its log`)));
      socket.write(request);
      (readMessage(socket, MAX_REPLY_BYTES, (notice) => onNotice?.(notice as T)) as Promise<Reply>).then(
        resolve,
        reject,
      );
    });
    if (reply.error !== undefined) throw new (reply.usage ? UsageError : HibachiError)(reply.error);
    return reply.result as T;
  } finally {
    stopListening?.();
    socket.destroy();
  }
}
