/** blktrace's and vscsiStats' binary files. */
import { execFileSync } from 'node:child_process';
import { readFileSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { gzipSync } from 'node:zlib';
import fc from 'fast-check';
import { describe, expect, it } from 'vitest';
import { HibachiError } from '../../src/base/errors.js';
import { hibachi, scratchFolder } from '../support/run.js';
import { describeWith, findTool, TRACES } from '../support/tools.js';
import { blktraceRecord, vscsiRecord } from './captures.js';
import { pipeOf, read, readPath, REQUESTS, requestsIn } from './samples.js';

const START_NS = 5e12;
const dispatches = REQUESTS.map(([kind, device, offset, size, us]) => ({
  ...{ letter: 'D', traits: [kind, 'fs'], offset, size },
  ...{ device: (259 << 20) + device * 300, timeNs: START_NS + us * 1000 },
}));
const blktrace = (events, bigEndian) => Buffer.concat(events.map((event) => blktraceRecord(event, bigEndian)));
const vscsi = (version) =>
  Buffer.concat(
    REQUESTS.map(([kind, , offset, size, us]) =>
      vscsiRecord({ opcode: kind === 'read' ? 0x88 : 0x2a, offset, size, timeUs: 9e12 + us }, version),
    ),
  );

/** Writes `sda.blktrace.N` for each list of events, and gives their folder. */
function capture(...cpus) {
  const folder = scratchFolder();
  cpus.forEach((events, cpu) => {
    const numbered = events.map((event, at) => ({ ...event, cpu, sequence: at + 1 }));
    writeFileSync(join(folder, `sda.blktrace.${cpu}`), blktrace(numbered));
  });
  return folder;
}

describe('blktrace', () => {
  const [a, b, c, d] = dispatches;

  it.each([false, true])('reads one stream, in order of time (big-endian: %s)', async (bigEndian) => {
    const result = await read(blktrace([b, d, a, c], bigEndian));
    expect(result).toMatchObject({ format: 'blktrace', requests: REQUESTS, devices: ['259,0', '259,300'], notes: [] });
  });

  it("merges every CPU's file, given one of them, their name or their folder", async () => {
    const folder = capture([], [b, c], [a, d]);
    writeFileSync(join(folder, 'sda.blktrace.2.gz'), gzipSync(readFileSync(join(folder, 'sda.blktrace.2'))));
    await expect(readPath(folder)).rejects.toThrow(/sda.blktrace.2.* stand for the same file/);
    rmSync(join(folder, 'sda.blktrace.2'));
    for (const name of ['', 'sda', 'sda.blktrace.0', 'sda.blktrace.2.gz']) {
      expect(await readPath(join(folder, name))).toMatchObject({ requests: REQUESTS, notes: [] });
    }
    rmSync(join(folder, 'sda.blktrace.1'));
    expect((await readPath(folder)).notes.join()).toMatch(/no file for CPU 1/);
    writeFileSync(join(folder, 'sdb.blktrace.0'), blktrace([a]));
    await expect(readPath(folder)).rejects.toThrow(/is a folder: .*"sda", "sdb"/);
    expect((await readPath(join(folder, 'sdb'))).requests).toHaveLength(1);
  });

  it("does not write over another CPU's file", async () => {
    const folder = capture([a], [b]);
    const [first, second] = [0, 1].map((cpu) => join(folder, `sda.blktrace.${cpu}`));
    expect((await hibachi(['trace', 'convert', first, '--output', second])).stderr).toMatch(/is the trace itself/);
    expect(readFileSync(second)).toHaveLength(48);
  });

  it('keeps the order over more events than it holds at once', async () => {
    const count = 200_000;
    const one = blktraceRecord(a);
    const files = [[], [], []];
    for (let at = 0; at < count; at++) {
      const record = Buffer.from(one);
      record.writeBigUInt64LE(BigInt(START_NS + at * 1000), 8);
      // The last CPU is all but idle, so it runs far ahead of the others.
      files[at % 9973 === 0 ? 2 : (at >> 10) % 2].push(record);
    }
    const folder = scratchFolder();
    files.forEach((records, cpu) => writeFileSync(join(folder, `md0.blktrace.${cpu}`), Buffer.concat(records)));
    const { requests, notes } = await readPath(folder);
    expect([requests.length, requests.findIndex((request, at) => request[4] !== at), notes]).toEqual([count, -1, []]);
    expect((await read(Buffer.concat(files.flat()))).notes.join()).toMatch(/too late to be put in order/);
  });

  it('names a file that is cut off, damaged, of another version or no capture', async () => {
    const whole = blktrace(dispatches);
    await expect(read(whole.subarray(0, -1))).rejects.toThrow(/T, record 4: the file ends in this record/);
    expect(await read(whole.subarray(0, -1), { skipBadLines: true })).toMatchObject({
      skippedLines: 1,
      requests: REQUESTS.slice(0, 3),
    });
    await expect(read(Buffer.from(whole).fill(0, 96, 100))).rejects.toThrow(/record 3 is damaged/);
    await expect(read(Buffer.from(whole).fill(8, 0, 1))).rejects.toThrow(/version 8 .*blkparse/);
    await expect(read(whole, { format: 'blkparse' })).rejects.toThrow(/binary format blktrace/);
    const folder = capture([a], [b]);
    writeFileSync(join(folder, 'sda.blktrace.1'), whole.subarray(0, 50));
    await expect(readPath(folder)).rejects.toThrow(/record 2 of .*sda.blktrace.1: the file ends/);
    writeFileSync(join(folder, 'sda.blktrace.0'), '1,a,0,Read,0,512,0\n');
    await expect(readPath(folder)).rejects.toThrow(/hold something else/);
  });
});

describeWith(['blkparse'], 'blktrace, beside blkparse', () => {
  it("gives the requests of blkparse's text, and the totals of its summary", async () => {
    const request = fc.record({
      traits: fc.constantFrom(['read'], ['read'], ['write'], ['write', 'fua'], ['write', 'flush'], ['write', 'trim']),
      size: fc.integer({ min: 1, max: 256 }).map((kib) => kib * 1024),
      cpus: fc.array(fc.nat(3), { minLength: 6, maxLength: 6 }),
      letters: fc.constantFrom('QGDC', 'QGDC', 'QGDC', 'QGDRDC'),
    });
    const requests = fc.sample(request, { seed: 5, numRuns: 2000 });
    const cpus = [0, 1, 2, 3].map(() => [
      { letter: 0, traits: [], timeNs: START_NS, payload: 'database'.padEnd(16, '\0') },
    ]);
    let timeNs = START_NS;
    requests.forEach(({ traits, size, letters, cpus: places }, index) => {
      const event = { traits: [...traits, 'fs'], size, offset: index * 2 ** 32 };
      [...letters].forEach((letter, at) => cpus[places[at]].push({ ...event, letter, timeNs: (timeNs += 1000) }));
    });
    cpus[1].push({ letter: 'D', traits: ['read', 'command'], size: 36, payload: '\x12\0\0\0\x24\0', timeNs: ++timeNs });
    const folder = capture(...cpus);
    const text = execFileSync(findTool('blkparse'), ['-i', 'sda'], {
      cwd: folder,
      encoding: 'utf8',
      maxBuffer: 2 ** 26,
    });
    const ours = await readPath(folder);
    expect(ours.requests).toEqual((await read(text)).requests);
    const [, reads, writes] = /Reads Completed: +(\d+),.*Writes Completed: +(\d+),/.exec(
      text.slice(text.indexOf('Total (')),
    );
    const count = (...kinds) => ours.requests.filter(([kind]) => kinds.includes(kind)).length;
    expect([count('read'), count('write', 'trim')]).toEqual([Number(reads), Number(writes)]);
    expect(count('read', 'write', 'trim')).toBe(requests.length);
    execFileSync(findTool('blkparse'), ['-i', 'sda', '-O', '-d', 'merged.bin'], { cwd: folder });
    expect((await readPath(join(folder, 'merged.bin'))).requests).toEqual(ours.requests);
  });
});

describe('vscsi', () => {
  it.each([1, 2])('reads version %i, also a byte at a time', async (version) => {
    const expected = { format: 'vscsi', requests: requestsIn('cloudphysics') };
    expect(await read(vscsi(version))).toMatchObject(expected);
    expect(await readPath(pipeOf([...vscsi(version)].map((byte) => Buffer.of(byte))))).toMatchObject(expected);
  });

  it('keeps flushes, and counts other commands', async () => {
    const commands = [0x35, 0x12, 0x42].map((opcode) => vscsiRecord({ opcode, offset: 0, size: 24, timeUs: 9e12 }));
    const { requests, notes } = await read(Buffer.concat([vscsi(1), ...commands]));
    expect([requests.slice(4), notes.join()]).toEqual([[['flush', 0, 0, 0, 0]], expect.stringMatching(/left out: 2/)]);
  });

  it('names a record that is cut off or damaged', async () => {
    await expect(read(vscsi(2).subarray(0, -8))).rejects.toThrow(/record 4: the file ends in this record/);
    await expect(read(vscsi(1).fill(0, 0, 32))).rejects.toThrow(/record 1: it is no record of version 1/);
    await expect(read('some text\n', { format: 'vscsi' })).rejects.toThrow(/does not start with a record/);
  });
});

describeWith(['HIBACHI_TRACES'], "CloudPhysics' binary trace", () => {
  it('holds the requests of its published CSV', async () => {
    const [binary, text] = await Promise.all(
      ['vscsi', 'csv'].map((end) => readPath(join(TRACES, `cloudPhysicsIO.${end}`))),
    );
    // The CSV has whole seconds.
    const differs = (request, at) =>
      request.some((value, field) =>
        field < 4 ? value !== text.requests[at][field] : Math.abs(value - text.requests[at][4]) >= 1e6,
      );
    expect([binary.requests.length, binary.requests.findIndex(differs)]).toEqual([text.requests.length, -1]);
  });
});

it('answers any damage to a binary trace with sane requests or a plain refusal', async () => {
  const folder = scratchFolder();
  const edits = fc.array(fc.tuple(fc.nat(127), fc.nat(255)), { minLength: 1, maxLength: 8 });
  const sample = fc.constantFrom(blktrace(dispatches), vscsi(1), vscsi(2));
  const property = fc.asyncProperty(sample, edits, fc.boolean(), async (whole, changes, skipBadLines) => {
    const bytes = Buffer.from(whole);
    for (const [at, value] of changes) bytes[at] = value;
    const outcome = await read(bytes, { skipBadLines }, folder).catch((error) => error);
    if (outcome instanceof Error) return void expect(outcome).toBeInstanceOf(HibachiError);
    for (const [, , offset, size, timeUs] of outcome.requests) {
      expect(Number.isSafeInteger(offset + size) && Number.isFinite(timeUs) && timeUs >= 0).toBe(true);
    }
  });
  await fc.assert(property, { seed: 6, numRuns: 150 });
});
