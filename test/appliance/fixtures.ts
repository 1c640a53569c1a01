import { createHash } from 'node:crypto';
import { closeSync, openSync, readFileSync, readSync, writeSync } from 'node:fs';
import { join } from 'node:path';
import { expect, onTestFinished, vi } from 'vitest';
import { openNbdBacking } from '../../src/backing/nbd-backing.js';
import { Cache } from '../../src/server/cache.js';
import { createCache } from '../../src/server/create-cache.js';
import { readStatus } from '../../src/server/operate.js';
import { startNbdServer } from '../../src/frontend/nbd/server.js';
import { sparseFile } from '../support/loop-device.js';
import { exportTable, MemoryDevice } from '../support/memory-device.js';
import { hibachi, scratchFolder } from '../support/run.js';

export const MIB = 2 ** 20;
/** Past the first MiB, and in the middle of a page at both ends. */
export const DATA_AT = 2 * MIB + 512;
export const DATA = Buffer.alloc(16 * 1024, 'the only copy. ');
export const DATA_PAGES_BYTES = DATA.length + 4096;
export const STAY_DIRTY = ['--idle-flush', 'off'];

/** As `makeCache`, in this process, which is quicker. */
export async function newCache({ sizeBytes = 8 * MIB, backing, cache } = {}) {
  const folder = scratchFolder();
  backing ??= sparseFile(32 * MIB, folder, 'array.img');
  const options = cache ? { force: true } : { sizeBytes };
  cache ??= join(folder, 'cache.img');
  await createCache(cache, { ...options, volume: { backing, name: 'default' } });
  return { folder, cache, backing };
}

export async function leaveDirty(cache, offsetBytes = DATA_AT, data = DATA) {
  const open = await Cache.open(cache, { dramBytes: MIB, background: false });
  await open.exports.find('').device.write(offsetBytes, data);
  await open.close();
}

/** A cache that holds `DATA`, which its backing lacks. */
export async function dirtyCache(options) {
  const made = await newCache(options);
  await leaveDirty(made.cache);
  return made;
}

/** A host: it neither reconnects nor sends anything twice. */
export async function connect(uri) {
  const host = await openNbdBacking(uri, { reconnect: false });
  onTestFinished(() => host.close());
  return host;
}

export async function readFrom(device, offsetBytes = DATA_AT, lengthBytes = DATA.length) {
  const bytes = Buffer.alloc(lengthBytes);
  await device.read(offsetBytes, bytes);
  return bytes;
}

export function bytesOf(path, offsetBytes = DATA_AT, lengthBytes = DATA.length) {
  const [fd, bytes] = [openSync(path, 'r'), Buffer.alloc(lengthBytes)];
  readSync(fd, bytes, 0, lengthBytes, offsetBytes);
  closeSync(fd);
  return bytes;
}

export function overwrite(path, offsetBytes, bytes) {
  const fd = openSync(path, 'r+');
  writeSync(fd, bytes, 0, bytes.length, offsetBytes);
  closeSync(fd);
}

/** `toEqual` walks a buffer byte by byte. */
export const digest = (bytes) => createHash('md5').update(bytes).digest('hex');
export const expectData = (bytes, data = DATA) => expect(digest(bytes)).toBe(digest(data));

/** The command fails with these words, and the files in `untouched` keep every byte. */
export async function expectRefusal(args, patterns, { code = 1, untouched = [] } = {}) {
  const digests = () => untouched.map((path) => digest(readFileSync(path)));
  const before = digests();
  const address = args[0] === 'serve' && !args.includes('--nbd') ? ['--nbd', '127.0.0.1:0'] : [];
  const result = await hibachi([...args, ...address], { timeout: 60_000, killSignal: 'SIGKILL' });
  for (const pattern of patterns) expect(result.stderr).toMatch(pattern);
  expect(result.stderr).not.toMatch(/^\s+at /m);
  expect({ code: result.code, stdout: result.stdout }).toEqual({ code, stdout: '' });
  expect(digests()).toEqual(before);
}

/** An array behind an NBD URI, which a test can stall or fail through `device.intercept`. */
export async function remoteArray(sizeBytes = 32 * MIB) {
  const device = new MemoryDevice(sizeBytes);
  const addresses = [{ path: join(scratchFolder(), 'array.sock') }];
  const server = await startNbdServer({ exports: exportTable({ array: device }), addresses });
  onTestFinished(() => server.close(0));
  const peek = (offsetBytes = DATA_AT, lengthBytes = DATA.length) => {
    const bytes = Buffer.alloc(lengthBytes);
    device.peek(offsetBytes, bytes);
    return bytes;
  };
  return { device, uri: server.uris('array')[0], peek };
}

export function until(condition) {
  return vi.waitUntil(condition, { timeout: 60_000, interval: 50 });
}

export function untilStatus(cache, condition) {
  return until(async () => condition(await readStatus(cache)));
}
