import { readFileSync } from 'node:fs';
import { describe, expect, it } from 'vitest';
import { crc32c } from '../../src/linux/crc32c.js';
import { readStatus } from '../../src/server/operate.js';
import { planLayout } from '../../src/store/format/layout.js';
import { hibachi } from '../support/run.js';
import { serve, succeed } from '../support/serve.js';
import {
  bytesOf,
  connect,
  digest,
  dirtyCache,
  expectData,
  expectRefusal,
  leaveDirty,
  MIB,
  overwrite,
  readFrom,
  STAY_DIRTY,
} from './fixtures.js';

const VICTIM = Buffer.alloc(4096, 'victim');
const LOST = /volume default: 4 KiB .*damaged.*\n +bytes 8388608 to 8392703/;

/** Gives the place of a dirty page on the cache device. */
async function cacheWithVictim() {
  const made = await dirtyCache();
  await leaveDirty(made.cache, 8 * MIB, VICTIM);
  return { ...made, victimAt: readFileSync(made.cache).indexOf(VICTIM) };
}

describe('check', () => {
  it('names damage by volume and range, changing nothing; --salvage drains the rest', async () => {
    const { cache, backing, victimAt } = await cacheWithVictim();
    expect(await succeed(['check', cache])).toBe('Checked 6 dirty pages: no data is damaged.\n');
    overwrite(cache, victimAt + 100, Buffer.of(0));
    const before = digest(readFileSync(cache));
    expect(await hibachi(['check', cache])).toEqual({
      code: 1,
      stdout: expect.stringMatching(LOST),
      stderr: expect.stringMatching(/--salvage/),
    });
    expect(digest(readFileSync(cache))).toBe(before);

    expect(await hibachi(['check', cache, '--salvage'])).toEqual({
      code: 1,
      stdout: expect.stringMatching(LOST),
      stderr: expect.stringMatching(/gave up the rest/),
    });
    expectData(bytesOf(backing));
    expectData(bytesOf(backing, 8 * MIB, 4096), Buffer.alloc(4096));
    expect(JSON.parse(await succeed(['check', cache, '--json']))).toMatchObject({ healthy: true, dirtyBytes: 0 });
  });

  it('works through a running server, which gives errors for the range until it is written anew', async () => {
    const { cache, backing, victimAt } = await cacheWithVictim();
    overwrite(cache, victimAt, Buffer.of(0));
    const host = await connect((await serve(cache, STAY_DIRTY)).uri);
    expect(await hibachi(['check', cache, '--salvage'])).toEqual({
      code: 1,
      stdout: expect.stringMatching(LOST),
      stderr: expect.stringMatching(/stop the server/),
    });
    expectData(bytesOf(backing));
    await expect(readFrom(host, 8 * MIB, 4096)).rejects.toMatchObject({ code: 'EIO' });
    await host.write(8 * MIB, VICTIM);
    await succeed(['check', cache]);
  });

  it('is the way out when damage hides which page was lost', async () => {
    const { cache, backing } = await cacheWithVictim();
    const { offset, lengthBytes } = planLayout(8 * MIB).rings;
    const recordAt = readFileSync(cache).indexOf(Buffer.from(Uint32Array.of(crc32c(VICTIM)).buffer), offset);
    for (const at of [recordAt, recordAt + lengthBytes]) overwrite(cache, at, Buffer.alloc(4, 0x5a));
    await expectRefusal(['serve', cache], [/--salvage/], { untouched: [backing] });
    await expectRefusal(['format', cache, '--force'], [/--salvage/, /--discard-dirty/], { untouched: [cache] });
    expect((await hibachi(['check', cache, '--salvage'])).stdout).toMatch(/damaged records: 1/i);
    expectData(bytesOf(backing));
    expect(await readStatus(cache)).toMatchObject({ dirtyBytes: 0, damagedHeaders: 0 });
  });
});
