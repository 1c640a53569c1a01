// Held and released volumes, and the flags that settle conflicts, as the commands present them.
import { copyFileSync, existsSync, renameSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, it } from 'vitest';
import { Cache } from '../../src/server/cache.js';
import { createCache } from '../../src/server/create-cache.js';
import { readStatus } from '../../src/server/operate.js';
import { combineTrust, TRUST } from '../../src/server/trust.js';
import { hibachi } from '../support/run.js';
import { serve, succeed } from '../support/serve.js';
import { DATA, dirtyCache, expectRefusal, MIB, newCache, overwrite } from './fixtures.js';

const lastLineOf = ({ stderr }) => JSON.parse(stderr.trim().split('\n').at(-1)).msg;
const stopHolding = async (cache) => (await Cache.open(cache, { dramBytes: MIB, hold: true })).close();

describe('a clean volume', () => {
  it('stays held across a stop with --hold, until the command that status names', async () => {
    const { cache } = await newCache();
    expect(lastLineOf(await (await serve(cache, ['--hold'])).stop())).toMatch(/default still held: run "hibachi flush/);
    await succeed(['set', cache, 'max-dirty=1M']);
    expect(await succeed(['status', cache])).toContain(`held: run "hibachi flush ${cache}"`);
    await succeed(['flush', cache]);
    expect(await succeed(['status', cache])).toMatch(/Hold +released/);
    expect(lastLineOf(await (await serve(cache)).stop())).toMatch(/are released/);
  });

  it('is not reported as flushed while it cannot be released', async () => {
    const { cache, backing } = await newCache();
    await stopHolding(cache);
    renameSync(backing, `${backing}.away`);
    await expectRefusal(['flush', cache], [/volume default has nothing dirty, but stays held/]);
  });
});

describe('format', () => {
  it("takes another cache's backing only with --take-over, and refuses before it destroys anything", async () => {
    const { folder, backing } = await dirtyCache();
    const other = (await newCache()).cache;
    const held = [/held by another cache.*--take-over/];
    await expectRefusal(['format', other, '--backing', backing, '--force'], held, { untouched: [other] });
    const fresh = join(folder, 'fresh.img');
    const volume = { name: 'default', backing };
    await expect(createCache(fresh, { sizeBytes: 2 * MIB, volume })).rejects.toThrow(held[0]);
    expect(existsSync(fresh)).toBe(false);
    await expectRefusal(['attach', other, backing, '--name', 'b', '--force'], held);
    await succeed(['format', other, '--backing', backing, '--force', '--take-over']);
  });

  it('releases the claims of the cache that it destroys, unless that is only an old copy', async () => {
    const { folder, cache, backing } = await newCache();
    const copy = join(folder, 'copy.img');
    copyFileSync(cache, copy);
    await stopHolding(cache);
    const options = { force: true, volume: { name: 'default', backing } };
    await expect(createCache(copy, options)).rejects.toThrow(/held by another cache/);
    await expectRefusal(['flush', copy], [/in conflict: this cache is an old copy/]);

    await expect(createCache(cache)).rejects.toThrow(/--force/);
    await expect(createCache(copy, options)).rejects.toThrow(/held by another cache/);
    await createCache(cache, options);
    expect((await readStatus(cache)).volumes).toMatchObject([{ backing, held: false }]);
  });
});

describe('a conflict', () => {
  it('makes check exit 1, and is settled by naming the volume', async () => {
    const { cache, backing } = await dirtyCache();
    overwrite(backing, 0, DATA);
    const { code, stdout, stderr } = await hibachi(['check', cache]);
    expect([code, stdout]).toEqual([1, expect.stringMatching(/no data is damaged.\nvolume default is in conflict/)]);
    expect(stderr).toMatch(/changed without the cache.*--trust/);
    await expectRefusal(['flush', cache, '--trust', 'typo=cache'], [/no volume "typo"/]);
    expect(await succeed(['flush', cache, '--trust', 'default=backing'])).toBe('Nothing was dirty.\n');
  });

  it('is not settled by flags that contradict each other', () => {
    const trust = (...texts) => combineTrust(texts.map(TRUST.type.parse));
    expect([trust(), trust('Cache'), trust('a=b=cache', 'c=backing')]).toEqual([
      undefined,
      'cache',
      { 'a=b': 'cache', c: 'backing' },
    ]);
    expect(() => trust('cache', 'backing')).toThrow(/both sides/);
    expect(() => trust('a=cache', 'a=backing')).toThrow(/both sides for volume a/);
    expect(() => trust('cache', 'a=backing')).toThrow(/VOLUME=SIDE/);
  });
});
