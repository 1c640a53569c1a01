import { existsSync } from 'node:fs';
import { join } from 'node:path';
import { expect, it } from 'vitest';
import { Cache } from '../../src/server/cache.js';
import { createCache } from '../../src/server/create-cache.js';
import { sparseFile } from '../support/loop-device.js';
import { hibachi, scratchFolder } from '../support/run.js';
import { serve, succeed } from '../support/serve.js';
import { describeWith } from '../support/tools.js';
import {
  bytesOf,
  connect,
  DATA,
  DATA_AT,
  expectData,
  expectRefusal,
  MIB,
  remoteArray,
  STAY_DIRTY,
} from './fixtures.js';

const REFUSAL = /lies in memory.*--volatile/;
const inMemory = () => join(scratchFolder('/dev/shm'), 'cache.img');

describeWith(['/dev/shm'], 'a cache on tmpfs', () => {
  it('is not made in front of a file on a disk or an NBD server, even with --force', async () => {
    const cache = inMemory();
    await expectRefusal(['format', cache, '--size', '2M', '--backing', sparseFile(MIB)], [REFUSAL]);
    const volume = { name: 'default', backing: (await remoteArray()).uri };
    await expect(createCache(cache, { sizeBytes: 2 * MIB, volume })).rejects.toThrow(REFUSAL);
    expect(existsSync(cache)).toBe(false);

    await createCache(cache, { sizeBytes: 2 * MIB });
    const untouched = [cache];
    await expectRefusal(['format', cache, '--force', '--backing', sparseFile(MIB)], [REFUSAL], { untouched });
    await expectRefusal(['attach', cache, sparseFile(MIB), '--name', 'a'], [REFUSAL]);
  });

  it('is served only with --volatile, and flushed without it', async () => {
    const [cache, backing] = [inMemory(), sparseFile(8 * MIB)];
    await succeed(['format', cache, '--size', '2M', '--backing', backing, '--volatile']);
    await expectRefusal(['serve', cache], [REFUSAL]);
    await expect(Cache.open(cache)).rejects.toThrow(REFUSAL);

    const server = await serve(cache, ['--volatile', '--keep-dirty', ...STAY_DIRTY]);
    await (await connect(server.uri)).write(DATA_AT, DATA);
    expect((await server.stop()).stderr).toMatch(/health is degraded; the cache is not durable/);
    expect(await succeed(['flush', cache])).toMatch(/^Drained 20 KiB/);
    expectData(bytesOf(backing));

    const doctor = await hibachi(['doctor', cache, '--json']);
    expect(JSON.parse(doctor.stdout).findings).toContainEqual(
      expect.objectContaining({ check: 'persistence', level: 'fail' }),
    );
  });

  it('needs no flag where a reboot loses nothing more, and the server asks again for each new volume', async () => {
    const cache = inMemory();
    const volume = { name: 'default', backing: sparseFile(MIB, scratchFolder('/dev/shm')) };
    await createCache(cache, { sizeBytes: 2 * MIB, volume });
    await serve(cache);
    await succeed(['attach', cache, sparseFile(MIB), '--name', 'golden', '--read-only']);
    const attach = ['attach', cache, sparseFile(MIB), '--name', 'data'];
    await expectRefusal(attach, [REFUSAL]);
    expect(await succeed([...attach, '--volatile'])).toMatch(/nbd:.*\/data/);
  });
});
