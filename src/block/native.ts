/** The C++ addon in native/. A result below zero is a negated error number. */
import { existsSync } from 'node:fs';
import { createRequire } from 'node:module';
import { join } from 'node:path';
import { HibachiError, messageOf } from './errors.js';
import { PACKAGE_ROOT } from './version.js';

export interface Addon {
  /** Signed. */
  crc32c(data: Uint8Array, previous: number): number;
  crc32cPortable(data: Uint8Array, previous: number): number;
  readonly crc32cInHardware: boolean;
  allocateAligned(lengthBytes: number): Buffer | undefined;
  lockMemory(memory: Uint8Array): number;
}

let addon: Addon | undefined;

/** Loads the addon at its first use, so that the trace lab works without it. */
export function native(): Addon {
  return (addon ??= load(process.env.HIBACHI_ADDON ?? join(PACKAGE_ROOT, 'build', 'Release', 'hibachi.node')));
}

function load(path: string): Addon {
  try {
    return createRequire(import.meta.url)(path) as Addon;
  } catch (error) {
    const cause = existsSync(path) ? `cannot be loaded (${messageOf(error).split('\n')[0]})` : 'is not built';
    const folder = `'${PACKAGE_ROOT.replaceAll("'", "'\\''")}'`;
    throw new HibachiError(
      `the native addon ${cause}. With g++, make and python3 installed, run: cd ${folder} && npx node-gyp rebuild`,
      { cause: error },
    );
  }
}
