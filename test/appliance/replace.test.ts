import { copyFileSync, renameSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, it } from 'vitest';
import { Cache } from '../../src/server/cache.js';
import { createCache } from '../../src/server/create-cache.js';
import { readStatus } from '../../src/server/operate.js';
import { sparseFile } from '../support/loop-device.js';
import { succeed } from '../support/serve.js';
import { bytesOf, dirtyCache, expectData, expectRefusal, MIB, newCache, readFrom } from './fixtures.js';

async function using(cache, work) {
  const open = await Cache.open(cache, { dramBytes: MIB, background: false });
  return Promise.resolve(work(open)).finally(() => open.close());
}

describe('replace', () => {
  it('moves volumes, identities, reservations and settings, and the old cache and its copies never write again', async () => {
    const { folder, cache, backing } = await dirtyCache();
    const [copy, successor] = ['copy.img', 'new.img'].map((name) => join(folder, name));
    await using(cache, async (open) => {
      await open.attach({ backing: sparseFile(8 * MIB, folder, 'b.img'), name: 'b', lun: 7, serial: 'mine' });
      await open.set({ key: 'policy', value: 'hibachi' });
      await open.set({ key: 'mode', value: 'write-around', volume: 'b' });
      await open.exports.find('b').state.save('reservations', Buffer.from('key'));
    });
    copyFileSync(cache, copy);
    const before = await readStatus(cache);

    expect(await succeed(['replace', cache, successor, '--size', '16M'])).toContain(`Moved default, b to ${successor}`);
    expectData(bytesOf(backing));
    const volumes = before.volumes.map((volume) => ({ ...volume, held: false, dirtyBytes: 0 }));
    const { settings } = before;
    expect(await readStatus(successor)).toMatchObject({ cacheBytes: 16 * MIB, replaces: cache, settings, volumes });
    await using(successor, async ({ exports }) => {
      expectData(await readFrom(exports.find('').device));
      expect(String(exports.find('b').state.load('reservations'))).toBe('key');
    });

    expect(await readStatus(cache)).toMatchObject({ replacedBy: successor, volumes: [] });
    expect(await succeed(['status', cache])).toContain(`Replaced by    ${successor}`);
    const untouched = [backing];
    await expectRefusal(['serve', cache, '--trust', 'cache'], [/was replaced by .*new\.img/], { untouched });
    await expectRefusal(['flush', copy], [/another cache, .*new\.img, took/], { untouched });
    await createCache(cache, { force: true });
  });

  it('destroys neither the backing, nor itself, nor another cache', async () => {
    const [{ cache, backing }, other] = [await dirtyCache(), await dirtyCache()];
    const untouched = [backing, other.cache];
    await expectRefusal(['replace', cache, backing, '--force'], [/storage of their own/], { untouched });
    await expectRefusal(['replace', cache, cache, '--force'], [/in use/], { untouched });
    await expectRefusal(['replace', cache, other.cache, '--force'], [/of dirty data/], { untouched });
    await using(cache, async ({ exports }) => expectData(await readFrom(exports.find('').device)));
  });

  it('waits for the server to stop and for the backing to be there, and takes up an unfinished try', async () => {
    const { folder, cache, backing } = await newCache();
    const successor = join(folder, 'new.img');
    await using(cache, () => expectRefusal(['replace', cache, successor], [/a server is using .*: stop it/]));
    renameSync(backing, `${backing}.away`);
    await expectRefusal(['replace', cache, successor], [/volume default cannot be moved/]);
    renameSync(`${backing}.away`, backing);
    await createCache(successor, { sizeBytes: 4 * MIB });
    await succeed(['replace', cache, successor]);
    expect((await readStatus(successor)).volumes).toMatchObject([{ name: 'default', backing }]);
  });
});
