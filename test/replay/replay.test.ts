import fc from 'fast-check';
import { describe, expect, it } from 'vitest';
import { generateTrace } from '../../replay/generate/generate.js';
import { replayTrace } from '../../replay/play/replay.js';
import { openTrace } from '../../replay/trace/read/open.js';
import { KIND_NAMES, RequestBatch } from '../../replay/trace/trace.js';
import { BlockError } from '../../src/base/errors.js';
import { Random } from '../../src/base/random.js';
import { MemoryDevice } from '../support/memory-device.js';
import { requestsOf, saved } from '../trace/samples.js';

const MIB = 2 ** 20;

/** From `[kind, offset, length, milliseconds, device]`. */
function traceOf(...requests) {
  const batch = new RequestBatch();
  for (const [kind, offset = 0, length = 0, ms = 0, device = 0] of requests)
    batch.push(KIND_NAMES.indexOf(kind), device, offset, length, ms * 1000);
  const devices = [...new Set(batch.devices.subarray(0, batch.count))].map(String);
  return {
    name: 'T',
    format: 'test',
    findings: { devices, notes: [], skippedLines: 0, progress: 1 },
    batches: () => [batch],
  };
}

function recorded(device) {
  const calls = [];
  device.intercept = ({ kind, offset, length }) => void calls.push(kind === 'flush' ? [kind] : [kind, offset, length]);
  return calls;
}

function imageOf(device) {
  const image = Buffer.alloc(device.info.sizeBytes);
  device.peek(0, image);
  return image;
}

/** Unlike `MemoryDevice`, it keeps no order among requests in flight. */
function unordered(device, random) {
  const state = { info: device.info, inFlight: 0, mostInFlight: 0 };
  for (const name of ['read', 'write', 'trim', 'flush']) {
    state[name] = async (...args) => {
      state.mostInFlight = Math.max(state.mostInFlight, ++state.inFlight);
      if (name === 'flush') expect(state.inFlight).toBe(1);
      for (let turns = random.below(40); turns > 0; turns--) await undefined;
      await device[name](...args);
      state.inFlight--;
    };
  }
  return state;
}

describe('what the target sees', () => {
  it("is, at depth 1, the trace's requests and one flush", async () => {
    const device = new MemoryDevice(8 * MIB);
    const calls = recorded(device);
    const trace = generateTrace({ workload: 'server', requests: 9000, sizeBytes: 8 * MIB });
    const result = await replayTrace(trace, device);
    const expected = (await requestsOf(trace)).map(([kind, , offset, length]) => [kind, offset, length]);
    expect(calls.join(' ')).toBe([...expected, ['flush']].join(' '));
    expect(result.latency.read.count + result.latency.write.count).toBe(9000);
    expect(result.readBytes + result.writeBytes).toBe(expected.reduce((sum, request) => sum + request[2], 0));
  });

  it('is whole sectors: reads and writes grow, trims shrink', async () => {
    const device = new MemoryDevice(MIB, { sectorBytes: 4096 });
    const calls = recorded(device);
    const trace = traceOf(
      ['write', 4000, 100],
      ['flush'],
      ['trim', 512, 12_288],
      ['trim', 512, 512],
      ['read', 8192, 4096],
    );
    expect(await replayTrace(trace, device)).toMatchObject({ widenedRequests: 1, trims: 2, flushes: 1 });
    expect(calls).toEqual([['write', 0, 8192], ['flush'], ['trim', 4096, 8192], ['read', 8192, 4096], ['flush']]);
  });

  it('is pieces of a request that is too long for NBD', async () => {
    const device = new MemoryDevice(64 * MIB);
    const calls = recorded(device);
    expect((await replayTrace(traceOf(['read', 512, 33 * MIB]), device)).splitRequests).toBe(1);
    expect(calls).toEqual([['read', 512, 32 * MIB], ['read', 32 * MIB + 512, MIB], ['flush']]);
  });

  it('keeps devices apart', async () => {
    const device = new MemoryDevice(4 * MIB);
    const calls = recorded(device);
    await replayTrace(traceOf(['write', MIB - 512, 512, 0, 0], ['write', 0, 512, 0, 1]), device);
    expect(calls.slice(0, 2)).toEqual([
      ['write', MIB - 512, 512],
      ['write', 2 * MIB, 512],
    ]);
  });

  it('is nothing, if it is too small or the trace has a bad line', async () => {
    const device = new MemoryDevice(MIB);
    const calls = recorded(device);
    await expect(replayTrace(traceOf(['write', 0, 512], ['read', MIB, 1]), device)).rejects.toThrow(
      /needs 1049088 bytes.*--fold/,
    );
    await expect(replayTrace(await openTrace(saved('1,a,0,Write,0,512,0\noops\n')), device)).rejects.toThrow(/line 2/);
    expect(calls).toEqual([]);
  });

  it('leaves the same bytes at any depth, and verifies exactly', async () => {
    const kind = fc.constantFrom('read', 'read', 'write', 'write', 'write', 'trim', 'flush');
    const requests = fc.array(fc.tuple(kind, fc.nat(60_000), fc.integer({ min: 1, max: 20_000 })), {
      minLength: 1,
      maxLength: 40,
      size: 'max',
    });
    let mostInFlight = 0;
    const property = fc.asyncProperty(
      requests,
      fc.constantFrom(512, 4096),
      fc.constantFrom(16_384, 81_920),
      async (list, sectorBytes, sizeBytes) => {
        const trace = traceOf(...list.map((request) => (request[0] === 'flush' ? ['flush'] : request)));
        const [serial, parallel] = [1, 2].map(() => new MemoryDevice(sizeBytes, { sectorBytes }));
        const options = { verify: true, prefill: 'first', fold: true };
        const target = unordered(parallel, new Random(list.length));
        const results = [
          await replayTrace(trace, serial, options),
          await replayTrace(trace, target, { ...options, depth: 8 }),
        ];
        expect(imageOf(parallel).equals(imageOf(serial))).toBe(true);
        expect(results[1].verification).toEqual(results[0].verification);
        // A second run finds the first one's writes and trims, and must not mistake them for damage.
        await replayTrace(trace, target, { verify: true, fold: true, depth: 8 });
        mostInFlight = Math.max(mostInFlight, target.mostInFlight);
      },
    );
    await fc.assert(property, { seed: 2, numRuns: 60 });
    expect(mostInFlight).toBeGreaterThan(3);
    expect(mostInFlight).toBeLessThanOrEqual(8);
  });
});

describe('verification', () => {
  const TRACE = traceOf(
    ['read', 0, 8192],
    ['write', 4096, 1024],
    ['write', 4608, 512],
    ['read', 4096, 4096],
    ['write', 65_536, 512],
  );
  const verify = (device, options) => replayTrace(TRACE, device, { verify: true, ...options });
  const losing = (isLost, device = new MemoryDevice(MIB)) => {
    const write = device.write.bind(device);
    return Object.assign(device, { write: (offset, data) => (isLost(offset) ? undefined : write(offset, data)) });
  };

  it('says how much it checked', async () => {
    expect((await verify(new MemoryDevice(MIB))).verification).toEqual({
      ...{
        checkedReadBytes: 1024,
        uncheckedReadBytes: 11_264,
        readBackBytes: 1536,
        checkedBytes: 2560,
        prefilled: false,
      },
    });
    expect(await verify(new MemoryDevice(MIB), { prefill: 'first' })).toMatchObject({
      prefillBytes: 8192,
      verification: { checkedReadBytes: 12_288, uncheckedReadBytes: 0, readBackBytes: 8704 },
    });
  });

  it('finds a stale sector, and a lost write that nothing reads', async () => {
    await expect(verify(losing((offset) => offset === 4608))).rejects.toThrow(
      /offset 4608 .*expected write 2, found write 1/,
    );
    await expect(verify(losing((offset) => offset === 65_536))).rejects.toThrow(/offset 65536 .*found zeroes/);
  });

  it('finds a lost write where an earlier run left the same data', async () => {
    const device = new MemoryDevice(MIB);
    await verify(device);
    await expect(verify(losing((offset) => offset === 65_536, device))).rejects.toThrow(/write 3 of another run/);
  });

  it('finds a read that brings nothing', async () => {
    const device = Object.assign(new MemoryDevice(MIB), { read: () => undefined });
    await expect(replayTrace(traceOf(['write', 0, 512]), device, { verify: true })).rejects.toThrow(/found zeroes/);
  });

  it('finds a target that cuts page numbers to 32 bits', async () => {
    const trace = traceOf(['write', 4096, 4096], ['write', 2 ** 44 + 4096, 4096]);
    const device = new MemoryDevice(30e12);
    expect((await replayTrace(trace, device, { verify: true })).verification.checkedBytes).toBe(8192);
    const poke = device.poke.bind(device);
    device.poke = (offset, data) => poke(offset % 2 ** 44, data);
    await expect(replayTrace(trace, device, { verify: true })).rejects.toThrow(
      /found the data of offset 17592186048512/,
    );
  });

  describe('of a prefill that an earlier run made', () => {
    const prefilled = async () => {
      const device = new MemoryDevice(MIB);
      expect(await replayTrace(TRACE, device, { prefill: 'only' })).toMatchObject({ requests: 0, prefillBytes: 8192 });
      return device;
    };

    it('checks every read', async () => {
      expect((await verify(await prefilled())).verification).toMatchObject({ prefilled: true, uncheckedReadBytes: 0 });
    });

    it.each([0, 9, 17, 21, 300, 511])('fails on one wrong bit in byte %d of a sector', async (byte) => {
      const device = await prefilled();
      device.pages.get(0)[1024 + byte] ^= 4;
      await expect(verify(device)).rejects.toThrow(/offset 1024 .*damaged data/);
    });

    it('fails on a page that is gone, even the first one read', async () => {
      const device = await prefilled();
      device.pages.delete(0);
      await expect(verify(device)).rejects.toThrow(/offset 0 .*expected the prefill, found zeroes/);
    });

    it('fails with none of it left, if told that there was one', async () => {
      await expect(verify(new MemoryDevice(MIB), { prefill: 'earlier' })).rejects.toThrow(/expected the prefill/);
    });

    it("does not take another trace's prefill for its own", async () => {
      const result = await replayTrace(traceOf(['read', 0, 16_384]), await prefilled(), { verify: true });
      expect(result.verification).toMatchObject({ prefilled: false, checkedReadBytes: 8192, uncheckedReadBytes: 8192 });
    });
  });
});

it("stops at the target's first error, and names the request", async () => {
  const device = new MemoryDevice(MIB);
  let calls = 0;
  device.intercept = () => (++calls === 3 ? Promise.reject(new BlockError('EIO', 'broken')) : undefined);
  const trace = generateTrace({ workload: 'sequential', requests: 200, sizeBytes: MIB });
  await expect(replayTrace(trace, device, { depth: 4 })).rejects.toThrow(
    'failed a write of 4096 bytes at offset 8192: broken',
  );
  expect(calls).toBeLessThan(20);
});

describe('folding', () => {
  const TRACE = traceOf(
    ['write', 20e12, 8192],
    ['write', 4096, 4096],
    ['read', 20e12 + 4096, 8192],
    ['trim', 8 * MIB, 2 ** 40],
  );

  it('keeps order, neighbours and reuse', async () => {
    const device = new MemoryDevice(16_384);
    const calls = recorded(device);
    expect((await replayTrace(TRACE, device, { fold: true })).folding).toMatchObject({
      regionBytes: 4096,
      wrapped: false,
    });
    expect(calls).toEqual([['write', 4096, 8192], ['write', 0, 4096], ['read', 8192, 8192], ['flush']]);
  });

  it('keeps the largest regions that fit, wraps if it must, and does nothing if the trace fits', async () => {
    const foldingOn = async (sizeBytes) =>
      (await replayTrace(TRACE, new MemoryDevice(sizeBytes), { fold: true, verify: true })).folding;
    expect(await foldingOn(2 * MIB)).toMatchObject({ regionBytes: MIB, wrapped: false });
    expect(await foldingOn(8192)).toMatchObject({ wrapped: true });
    expect(await foldingOn(30e12)).toBeNull();
  });
});

describe('timing', () => {
  /** Each request takes its time from `costsMs`, on a clock that moves only when told. */
  async function timed(timesMs, costsMs, options) {
    let nowMs = 0;
    const clock = {
      nowMs: () => nowMs,
      after: (delayMs, callback) => void setImmediate(() => ((nowMs += Math.max(1, delayMs)), callback())),
    };
    const device = new MemoryDevice(MIB);
    const startsMs = [];
    device.intercept = ({ kind }) => {
      if (kind !== 'flush') nowMs += costsMs[startsMs.push(nowMs) - 1] ?? 0;
    };
    const trace = traceOf(...timesMs.map((ms) => ['write', 0, 512, ms]));
    return { startsMs, result: await replayTrace(trace, device, { timing: 'trace', clock, ...options }) };
  }

  it('reports lateness, and does not let it add up', async () => {
    const { startsMs, result } = await timed([0, 10, 20, 100, 90, 5000], [50, 5, 5]);
    expect(startsMs).toEqual([0, 50, 55, 100, 100, 5000]);
    expect(result.schedule.plannedSeconds).toBe(5);
    expect(result.schedule.lateness.maxUs / 40_000).toBeCloseTo(1, 2);
  });

  it('takes a speed and a longest pause', async () => {
    expect((await timed([0, 40, 9e6, 9e6 + 8], [], { speed: 4, maxPauseMs: 100 })).startsMs).toEqual([0, 10, 110, 112]);
  });

  it('times the drain apart from the replay', async () => {
    const { result } = await timed([0], [250], { drain: async () => 4096 });
    expect(result).toMatchObject({
      seconds: 0.25,
      bytesPerSecond: 2048,
      drain: { drainedBytes: 4096, totalSeconds: 0.25 },
    });
  });

  it('refuses times that a spreadsheet rounded, and only then', async () => {
    const trace = await openTrace(saved('1.29E+17,a,0,Write,0,512,0\n'));
    await expect(replayTrace(trace, new MemoryDevice(MIB), { timing: 'trace' })).rejects.toThrow(
      /rounded the time on line 1/,
    );
    expect((await replayTrace(trace, new MemoryDevice(MIB))).writes).toBe(1);
  });
});
