// Runs in the guest: formats a cache for /dev/md0, plays the requests at depth 1, and drains it. It is the engine that
// `serve` runs, without the socket, which doubles the emulator's work and sends nothing else to the members.
import { execSync } from 'node:child_process';
import { readFileSync } from 'node:fs';
import { setImmediate } from 'node:timers/promises';
import { allocateAligned } from '../../dist/src/linux/aligned.js';
import { Cache } from '../../dist/src/server/cache.js';
import { createCache } from '../../dist/src/server/create-cache.js';
import { MARK } from './member-log.js';

const [log, cachePath, dramBytes] = process.argv.slice(2);
const requests = [...readFileSync(log, 'utf8').matchAll(/ (read|write) (\d+) (\d+)$/gm)];
const buffer = allocateAligned(requests.reduce((most, request) => Math.max(most, Number(request[3])), 4096)).fill(1);

await createCache(cachePath, { volume: { name: 'default', backing: '/dev/md0' }, force: true, volatile: true });
const cache = await Cache.open(cachePath, {
  dramBytes: Number(dramBytes),
  volatile: true,
  // The emulator's pauses would pass for idle time.
  settings: { 'idle-flush': 'off' },
});
const { device } = cache.exports.find('default');
execSync(MARK);
for (const [, kind, offset, length] of requests) {
  await device[kind](Number(offset), buffer.subarray(0, Number(length)));
  // Between a host's requests, write-back gets its turn.
  await setImmediate();
}
await device.flush();
const { complete } = await cache.drain();
execSync(MARK);
await cache.close();
if (!complete) throw new Error('the drain is incomplete');
