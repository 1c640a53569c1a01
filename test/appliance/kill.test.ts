import { readFileSync } from 'node:fs';
import { describe, expect, it } from 'vitest';
import { openNbdBacking } from '../../src/backing/nbd-backing.js';
import { Random } from '../../src/base/random.js';
import { LOOP_NEEDS, loopDevice, sparseFile } from '../support/loop-device.js';
import { serve } from '../support/serve.js';
import { describeWith } from '../support/tools.js';
import { MIB, newCache, readFrom } from './fixtures.js';
import { Ledger } from './ledger.js';

const ROUNDS = Number(process.env.HIBACHI_KILL_ROUNDS ?? 3);
const SEED = Number(process.env.HIBACHI_SEED ?? 1);
const VOLUME_BYTES = 8 * MIB;
const TIMEOUT_MS = 120_000 + ROUNDS * 20_000;

/** The cache is a quarter of the volume, so the kill meets write-back, commits and writes that wait for room. */
async function killRounds(options, args) {
  const { cache, backing } = await newCache({ sizeBytes: 2 * MIB, backing: sparseFile(VOLUME_BYTES), ...options });
  const [ledger, random] = [new Ledger(VOLUME_BYTES, SEED), new Random(SEED)];
  for (let round = 0; round <= ROUNDS; round++) {
    const server = await serve(cache, ['--dram', '1M', ...args]);
    const hosts = await Promise.all([0, 1].map(() => openNbdBacking(server.uri, { reconnect: false })));
    expect(ledger.audit(await readFrom(hosts[0], 0, VOLUME_BYTES)), `round ${round}`).toEqual([]);

    const target = ledger.answers + 50 + random.below(1000);
    let ended;
    await ledger.load(hosts, () => {
      if (ledger.answers >= target) ended ??= round < ROUNDS ? server.kill() : server.stop();
    });
    expect(await ended).toMatchObject(round < ROUNDS ? { signal: 'SIGKILL' } : { code: 0 });
    await Promise.all(hosts.map((host) => host.close()));
  }
  expect(ledger.audit(readFileSync(backing))).toEqual([]);
}

describe('kill -9 under load loses no answered write, and after SIGTERM the backing alone has them all', () => {
  it.each(['mapped', 'direct'])('on the %s driver', (driver) => killRounds({}, ['--driver', driver]), TIMEOUT_MS);

  it('and the ledger would notice a loss', async () => {
    const ledger = new Ledger(VOLUME_BYTES, SEED);
    await ledger.load([{ write() {}, writeZeroes() {} }], () => ledger.answers > 20);
    expect(ledger.audit(Buffer.alloc(VOLUME_BYTES))).not.toEqual([]);
  });
});

describeWith(LOOP_NEEDS, 'kill -9 with a cache on a block device', () => {
  const cache = () => loopDevice(sparseFile(2 * MIB), '--sector-size', 4096).path;
  it('whose sectors are larger than the array’s', () => killRounds({ cache: cache() }, []), TIMEOUT_MS);
});
