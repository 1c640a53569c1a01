import { constants } from 'node:os';
import { getSystemErrorMap } from 'node:util';
import { BlockError, type BlockErrorCode, messageOf } from '../base/errors.js';

/** Results of the addon, which are negated error numbers. libuv lacks the last two. */
export const ERRNO = {
  ...(Object.fromEntries(Object.entries(constants.errno).map(([name, value]) => [name, -value])) as Record<
    keyof typeof constants.errno,
    number
  >),
  ELIBACC: -79,
  ESHUTDOWN: -108,
};

/** The system's words for a result of the addon or an error of `node:fs`, without the call's name and path. */
export function reasonOf(failure: unknown): string {
  const errno = typeof failure === 'number' ? failure : (failure as NodeJS.ErrnoException | undefined)?.errno;
  if (errno === undefined) return messageOf(failure);
  if (errno === ERRNO.EDQUOT) return 'disk quota exceeded';
  return getSystemErrorMap().get(errno)?.[1] ?? `error ${-errno}`;
}

/** How a request fails when its system call did. */
export function deviceError(result: number, doing: string): BlockError {
  const code: BlockErrorCode = [ERRNO.ENOSPC, ERRNO.EDQUOT, ERRNO.EFBIG].includes(result) ? 'ENOSPC' : 'EIO';
  return new BlockError(code, `cannot ${doing}: ${reasonOf(result)}`);
}

/** A negated error number, as `node:fs` would throw it. */
export function systemError(result: number): NodeJS.ErrnoException {
  return Object.assign(new Error(reasonOf(result)), { errno: result, code: getSystemErrorMap().get(result)?.[0] });
}

/** A result of the addon, unless it is a failure, which is thrown. */
export function checked(result: number): number {
  if (result < 0) throw systemError(result);
  return result;
}
