/** A failure that the user can act on. Its message names the cause and the next step; the program exits 1. */
export class HibachiError extends Error {}

/** A wrong flag, argument or setting; the program exits 2. */
export class UsageError extends HibachiError {}

export type BlockErrorCode =
  /** The device failed, or the data is damaged. */
  | 'EIO'
  /** The array is full. */
  | 'ENOSPC'
  /** The range is unaligned or past the end. */
  | 'EINVAL'
  /** The device is read-only. */
  | 'EPERM'
  /** The caller withdrew the request. */
  | 'ECANCELED'
  /** The device was closed or detached. */
  | 'ESHUTDOWN';

/** How a request to a `BlockDevice` or an NVRAM driver fails. */
export class BlockError extends HibachiError {
  constructor(
    readonly code: BlockErrorCode,
    message: string,
    options?: ErrorOptions,
  ) {
    super(message, options);
  }
}

export function messageOf(error: unknown): string {
  return error instanceof Error ? error.message : String(error);
}

/** Any failure as a `BlockError`: one from the system keeps its meaning where hosts can use it. */
export function asBlockError(error: unknown): BlockError {
  if (error instanceof BlockError) return error;
  const code = (error as NodeJS.ErrnoException | undefined)?.code;
  const full = code === 'ENOSPC' || code === 'EDQUOT' || code === 'EFBIG';
  return new BlockError(full ? 'ENOSPC' : 'EIO', messageOf(error), { cause: error });
}
