/** What one command may ask for. The Block Limits page tells hosts. */

const MIB = 2 ** 20;

export const MAX_TRANSFER_BYTES = 32 * MIB;

/** An array that must write every byte of this still does so well within a host's 30 s. */
export const MAX_WRITE_SAME_BYTES = 128 * MIB;

export const MAX_UNMAP_BYTES = 512 * MIB;
export const MAX_UNMAP_DESCRIPTORS = 256;

/** All that the field can hold. */
export const MAX_COMPARE_AND_WRITE_BLOCKS = 255;

/** Commands that cover more than they transfer work through their range in pieces of this size. */
export const PIECE_BYTES = MIB;
