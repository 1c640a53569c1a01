// Runs in the guest: formats a cache for /dev/md0, plays the requests at depth 1, and drains it. It is the engine that
// `serve` runs, without the socket, which doubles the emulator's work and sends nothing else to the members.
import { readFileSync, rmSync } from 'node:fs';
import { setImmediate } from 'node:timers/promises';
import { allocateAligned } from '../../dist/src/linux/aligned.js';
import { Cache } from '../../dist/src/server/cache.js';
import { createCache } from '../../dist/src/server/create-cache.js';

const CACHE = '/mnt/pmem/cache';
/** The kernel's caches get no DRAM for data, so ours gets next to none. */
const DRAM_BYTES = 64 * 1024;

const [log, policy, cacheBytes] = process.argv.slice(2);
const requests = [...readFileSync(log, 'utf8').matchAll(/ (read|write) (\d+) (\d+)$/gm)];
const buffer = allocateAligned(requests.reduce((most, request) => Math.max(most, Number(request[3])), 4096)).fill(1);

rmSync(CACHE, { force: true });
await createCache(CACHE, { sizeBytes: Number(cacheBytes), volume: { name: 'default', backing: '/dev/md0' } });
const cache = await Cache.open(CACHE, {
  dramBytes: DRAM_BYTES,
  // The emulator's pauses would pass for idle time.
  settings: { policy, 'idle-flush': 'off', 'warm-restart': 'off' },
});
const { device } = cache.exports.find('default');
for (const [, kind, offset, length] of requests) {
  await device[kind](Number(offset), buffer.subarray(0, Number(length)));
  // Between a host's requests, write-back gets its turn.
  await setImmediate();
}
await device.flush();
const { complete } = await cache.drain();
await cache.close();
if (!complete) throw new Error('the drain is incomplete');
