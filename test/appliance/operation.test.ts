import { readFileSync, renameSync, truncateSync } from 'node:fs';
import { describe, expect, it } from 'vitest';
import { findServer } from '../../src/server/control/client.js';
import { readStatus } from '../../src/server/operate.js';
import { sparseFile } from '../support/loop-device.js';
import { hibachi, run } from '../support/run.js';
import { serve, statusOf, succeed } from '../support/serve.js';
import { describeWith } from '../support/tools.js';
import {
  bytesOf,
  connect,
  DATA,
  DATA_AT,
  DATA_PAGES_BYTES,
  dirtyCache,
  expectData,
  expectRefusal,
  leaveDirty,
  MIB,
  newCache,
  readFrom,
  remoteArray,
  STAY_DIRTY,
  until,
  untilStatus,
} from './fixtures.js';
import { Ledger } from './ledger.js';

const attach = async (cache, backing, name, ...flags) =>
  (await succeed(['attach', cache, backing, '--name', name, ...flags])).trim().split('\n').at(-1);

describe('volumes', () => {
  it('come and go while serving, each with its own data, counters and SCSI identity', async () => {
    const { cache } = await newCache();
    const server = await serve(cache, STAY_DIRTY);
    const second = sparseFile(8 * MIB);
    const uri = await attach(
      cache,
      second,
      'vm',
      '--lun',
      '7',
      '--serial',
      'old-serial',
      '--naa',
      'naa.6001405ABCDEF0123456789abcdef012',
    );
    const host = await connect(uri);
    await host.write(DATA_AT, DATA);
    expectData(await readFrom(await connect(server.uri)), Buffer.alloc(DATA.length));
    expect((await statusOf(cache)).volumes).toMatchObject([
      { name: 'default', lun: 0, pageReads: 5, pageWrites: 0, dirtyBytes: 0 },
      {
        name: 'vm',
        lun: 7,
        serial: 'old-serial',
        naa: '6001405abcdef0123456789abcdef012',
        pageWrites: 5,
        dirtyBytes: DATA_PAGES_BYTES,
      },
    ]);
    await host.close();
    await untilStatus(cache, ({ volumes }) => volumes[1].hosts.length === 0);
    await succeed(['detach', cache, 'vm']);
    expectData(bytesOf(second));
    await expect(connect(uri)).rejects.toThrow();
  });

  it('can be read-only, also after a restart', async () => {
    const { cache } = await newCache();
    await attach(cache, sparseFile(8 * MIB), 'golden', '--read-only');
    const host = await connect((await serve(cache)).uris[1]);
    expect(host.info.readOnly).toBe(true);
  });

  it('are served while another is missing, which comes back by itself', async () => {
    const { cache, backing } = await dirtyCache();
    await attach(cache, sparseFile(8 * MIB), 'other');
    renameSync(backing, `${backing}.away`);
    const server = await serve(cache);
    expect(server.uris).toEqual([expect.stringMatching(/\/other$/)]);
    await (await connect(server.uri)).write(0, DATA, { fua: true });
    expect(await succeed(['status', cache])).toMatch(/Health +failing\n +volume default is missing/);
    renameSync(`${backing}.away`, backing);
    await untilStatus(cache, ({ volumes }) => volumes[0].state === 'ok');
    expectData(await readFrom(await connect(server.uri.replace('other', 'default'))));
  });

  it('are served while the array of another has stalled', async () => {
    const array = await remoteArray();
    const { cache } = await newCache({ sizeBytes: 4 * MIB, backing: array.uri });
    const server = await serve(cache);
    const [stalled, other] = [
      await connect(server.uri),
      await connect(await attach(cache, sparseFile(32 * MIB), 'other')),
    ];
    let resume;
    const stall = new Promise((resolve) => (resume = resolve));
    array.device.intercept = () => stall;
    const data = Buffer.alloc(6 * MIB, DATA);
    const waiting = stalled.write(MIB, data);
    await untilStatus(cache, ({ waitingWrites }) => waitingWrites > 0);
    await other.write(MIB, data);
    expectData(await readFrom(other, MIB, data.length), data);
    resume();
    await waiting;
    await server.stop();
    expectData(array.peek(MIB, data.length), data);
  });

  it("never pass one's data to the next in its place, even after a crash", async () => {
    const { cache } = await dirtyCache();
    const killed = await serve(cache, STAY_DIRTY);
    const successor = sparseFile(32 * MIB);
    await succeed(['detach', cache, 'default', '--discard-dirty']);
    await attach(cache, successor, 'default');
    await killed.kill();
    const server = await serve(cache);
    expectData(await readFrom(await connect(server.uri)), Buffer.alloc(DATA.length));
    await server.stop();
    expectData(readFileSync(successor), Buffer.alloc(32 * MIB));
  });
});

describeWith(['qemu-io', 'iscsi-readcapacity16'], 'an array that grows in use', () => {
  it('shows its new size over iSCSI, and on the next NBD connection', async () => {
    const { cache, backing } = await newCache();
    const { uris } = await serve(cache, ['--nbd', '127.0.0.1:0', '--iscsi', '127.0.0.1:0']);
    expect(uris[1]).toMatch(/^iscsi:\/\/127.0.0.1:\d+\/iqn.2026-01.invalid.hibachi:cache\/0$/);
    truncateSync(backing, 48 * MIB);
    await untilStatus(cache, ({ volumes }) => volumes[0].sizeBytes === 48 * MIB);
    expect((await run('iscsi-readcapacity16', ['--size', uris[1]])).stdout.trim()).toBe(String(48 * MIB));
    expect((await run('qemu-io', ['-f', 'raw', '-c', 'write -P 7 47M 4k', uris[1]])).code).toBe(0);
    expectData(await readFrom(await connect(uris[0]), 47 * MIB, 4096), Buffer.alloc(4096, 7));
  });
});

describe('settings', () => {
  it('change under load with no hang or wrong byte, and status keeps answering', async () => {
    const { cache, backing } = await newCache({ sizeBytes: 2 * MIB, backing: sparseFile(8 * MIB) });
    const server = await serve(cache, ['--dram', '1M']);
    const [ledger, control] = [new Ledger(8 * MIB, 1), await findServer(cache)];
    let done = false;
    const load = ledger.load([await connect(server.uri)], () => done);
    for (const text of [
      'mode=write-through',
      'policy=hybrid-lru',
      'mode=write-back',
      'obp=off',
      'max-dirty=256k',
      'mode=pass-through',
    ]) {
      const [[key, value], answers] = [text.split('='), ledger.answers];
      await Promise.all([control.set({ key, value }), control.status()]);
      expect((await control.status()).settings[key]).toBe(value);
      await until(() => ledger.answers > answers + 50);
    }
    done = true;
    expect((await load).filter(({ status }) => status !== 'fulfilled')).toEqual([]);
    await server.stop();
    expect(ledger.audit(readFileSync(backing))).toEqual([]);
  });

  it('are stored, and a flag overrides one, saying so', async () => {
    const { cache } = await newCache();
    await succeed(['set', cache, 'policy=Hybrid-LRU', 'obp=5']);
    const server = await serve(cache, ['--obp', '20']);
    expect(await readStatus(cache)).toMatchObject({ policy: 'hybrid-lru', settings: { obp: '20' } });
    expect((await hibachi(['set', cache, 'obp=7'])).stderr).toMatch(/obp=20.*overrides this at its next start/);
    expect((await server.stop()).stderr).toMatch(/obp.*overrid|overrid.*obp/);
    expect((await readStatus(cache)).settings.obp).toBe('7');
  });

  it('are all checked before one is changed', async () => {
    const { cache } = await newCache();
    await expectRefusal(['set', cache, 'obp=5', 'max-drity=1G'], [/did you mean max-dirty\?/], {
      code: 2,
      untouched: [cache],
    });
    for (const atStart of ['dram=1G', 'nbd=127.0.0.1:1', 'iscsi-busy-poll=off']) {
      await expectRefusal(
        ['set', cache, 'obp=5', atStart],
        [/is not stored in the cache: give it to "hibachi serve"/],
        {
          code: 2,
          untouched: [cache],
        },
      );
    }
    await expectRefusal(['set', cache, 'obp=5', 'mode=fast'], [/write-through/], { code: 2, untouched: [cache] });
  });

  it('drain on leaving write-back, and write-through is never dirty after any restart', async () => {
    const { cache, backing } = await dirtyCache();
    await succeed(['set', cache, 'mode=write-through']);
    expectData(bytesOf(backing));
    for (const [at, signal] of [
      [4 * MIB, 'SIGKILL'],
      [5 * MIB, 'SIGTERM'],
    ]) {
      const server = await serve(cache, ['--keep-dirty', ...STAY_DIRTY]);
      await (await connect(server.uri)).write(at, DATA);
      await server.stop(signal);
      expect((await readStatus(cache)).dirtyBytes).toBe(0);
      expectData(bytesOf(backing, at));
    }
  });
});

describe('background write-back', () => {
  it('keeps the maximum age of one region while another is busy', async () => {
    const { cache, backing } = await newCache();
    const host = await connect((await serve(cache, ['--max-dirty-age', '1s', ...STAY_DIRTY])).uri);
    await host.write(DATA_AT, DATA);
    await until(async () => (await host.write(16 * MIB, DATA), bytesOf(backing).equals(DATA)));
    expect((await readStatus(cache)).pagesWrittenBack).toBe(0);
  });

  it('cleans when hosts are quiet, and keeps the pages; hosts never wait for it', async () => {
    const array = await remoteArray();
    const { cache } = await newCache({ backing: array.uri });
    await leaveDirty(cache, 8 * MIB, DATA);
    let [cleaning, resume] = [false];
    const stall = new Promise((resolve) => (resume = resolve));
    array.device.intercept = ({ kind }) => (kind === 'write' ? ((cleaning = true), stall) : undefined);
    const host = await connect((await serve(cache, ['--idle-flush', '100ms'])).uri);
    await until(() => cleaning);
    // The array takes no write at all for now, so these would hang if they queued behind the cleaning.
    for (let page = 0; page < 200; page++) await host.write(8 * MIB + page * 4096, DATA.subarray(0, 4096));
    await host.flush();
    resume();
    await untilStatus(cache, ({ dirtyBytes }) => dirtyBytes === 0);
    await readFrom(host, 8 * MIB, 200 * 4096);
    expect(await readStatus(cache)).toMatchObject({ pageReads: 200, readHits: 200 });
  });

  it('warms the cache again after a clean stop', async () => {
    const { cache } = await newCache();
    const first = await serve(cache);
    const host = await connect(first.uri);
    for (let pass = 0; pass < 3; pass++) await readFrom(host, 4 * MIB, 64 * 4096);
    await first.stop();
    const second = await serve(cache);
    await untilStatus(cache, ({ cleanBytes }) => cleanBytes >= 64 * 4096);
    await readFrom(await connect(second.uri), 4 * MIB, 64 * 4096);
    expect(await readStatus(cache)).toMatchObject({ pageReads: 64, readHits: 64 });
  });
});
