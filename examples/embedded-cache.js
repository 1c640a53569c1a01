// A cache inside one's own program: make it, write through it, serve it over NBD, read it back, and drain it.
//
//   node examples/embedded-cache.js
import { mkdtempSync, readFileSync, rmSync, truncateSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { Cache, createCache, openNbdBacking, parseSize, startNbdServer } from 'hibachi-cache';

const folder = mkdtempSync(join(tmpdir(), 'example-'));
const cachePath = join(folder, 'cache.img');
const arrayPath = join(folder, 'array.img');
writeFileSync(arrayPath, '');
truncateSync(arrayPath, parseSize('16M'));

await createCache(cachePath, { sizeBytes: parseSize('8M'), volume: { name: 'data', backing: arrayPath } });
const cache = await Cache.open(cachePath, { dramBytes: parseSize('4M'), settings: { 'idle-flush': 'off' } });
try {
  const volume = cache.exports.find('data');
  if (!volume) throw new Error((await cache.status()).volumes[0].problem);
  await volume.device.write(0, Buffer.alloc(4096, 'hello '), { fua: true });
  console.log('dirty bytes:', (await cache.status()).dirtyBytes);

  const server = await startNbdServer({ exports: cache.exports, addresses: [{ host: '127.0.0.1', port: 0 }] });
  const client = await openNbdBacking(server.uris('data')[0], { reconnect: false });
  const sector = Buffer.alloc(512);
  await client.read(0, sector);
  console.log('over NBD:', sector.toString('utf8', 0, 5));
  await client.close();
  await server.close();

  // close() alone would leave the page in the cache, safe, and the array without it.
  const { complete } = await cache.drain();
  console.log('drained:', complete);
  console.log('on the array:', readFileSync(arrayPath).toString('utf8', 0, 5));
} finally {
  await cache.close();
  rmSync(folder, { recursive: true });
}
