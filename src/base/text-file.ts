/** Small text files that people write by hand. */
import { closeSync, openSync, readSync, realpathSync, statSync } from 'node:fs';
import { dirname } from 'node:path';
import { decodeBuffer } from 'encoding-sniffer';
import { messageOf, UsageError } from './errors.js';
import { shellWord } from './shell-word.js';
import { formatSize } from './units.js';

const MAX_BYTES = 64 * 1024;
const [OTHERS_READ, OTHERS_ENTER] = [0o004, 0o001];
const REPLACEMENT_CHARACTER = '\ufffd';

/**
 * The lines of a file in UTF-8, or in UTF-16 with a byte-order mark. `what` and `flag` name the file
 * in errors, which quote no content. A line that `isIgnored` may be in any encoding.
 */
export function readLines(path: string, what: string, flag: string, isIgnored?: (line: string) => boolean): string[] {
  // The label keeps the library from looking for an HTML page's declaration of its encoding. A mark wins over it.
  const text = decodeBuffer(readSmallFile(path, what, flag), { transportLayerEncodingLabel: 'utf-8' });
  if (text.includes('\0')) {
    throw new UsageError(
      `${path} holds zero bytes, as UTF-16 without a byte-order mark and UTF-32 do: save the ${what} as UTF-8`,
    );
  }
  const lines = text.split(/\r\n|\r|\n/);
  const unreadable = lines.findIndex((line) => line.includes(REPLACEMENT_CHARACTER) && !isIgnored?.(line));
  if (unreadable < 0) return lines;
  throw new UsageError(
    `${path}, line ${unreadable + 1}: this is not UTF-8, and may be Windows-1252 or Latin-1: save the ${what} as UTF-8`,
  );
}

/** With a secret that every user of this machine can read, any of them could get in. The file must exist. */
export function refusePublicSecret(path: string): void {
  const stats = statSync(path);
  if (!stats.isFile() || !(stats.mode & OTHERS_READ)) return;
  for (let place = realpathSync(path); place !== '/'; place = dirname(place)) {
    if (!(statSync(dirname(place)).mode & OTHERS_ENTER)) return;
  }
  throw new UsageError(`every user of this machine can read the secret in ${path}: run chmod o-r ${shellWord(path)}`);
}

/** The path may name a pipe or a device, which has no size to ask for. */
function readSmallFile(path: string, what: string, flag: string): Buffer {
  const buffer = Buffer.alloc(MAX_BYTES + 1);
  let bytes = 0;
  try {
    const fd = openSync(path, 'r');
    try {
      for (let got = -1; got !== 0 && bytes < buffer.length; bytes += got) {
        got = readSync(fd, buffer, bytes, buffer.length - bytes, null);
      }
    } finally {
      closeSync(fd);
    }
  } catch (error) {
    throw new UsageError(`cannot read the ${what} ${path} (${messageOf(error)}): check ${flag}`);
  }
  if (bytes > MAX_BYTES) {
    throw new UsageError(`${path} is over ${formatSize(MAX_BYTES)}, too long for the ${what}: check ${flag}`);
  }
  return buffer.subarray(0, bytes);
}
