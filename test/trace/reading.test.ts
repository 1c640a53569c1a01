import { join } from 'node:path';
import { gzipSync } from 'node:zlib';
import fc from 'fast-check';
import { describe, expect, it } from 'vitest';
import { openTrace } from '../../replay/trace/read/open.js';
import { withRereadableTrace } from '../../replay/trace/read/spool.js';
import { HibachiError } from '../../src/base/errors.js';
import { scratchFolder } from '../support/run.js';
import { pipeOf, read, REQUESTS, requestsOf, SAMPLES, saved } from './samples.js';

const FUZZ_RUNS = Number(process.env.HIBACHI_FUZZ_RUNS ?? 300);
const GOOD = '1,a,0,Read,0,512,0\n';

function* endless(chunk, first = '') {
  yield first;
  for (;;) yield chunk;
}

describe('a bad line', () => {
  const CASES = [
    ['1,a,0,Read,1.82083E+11,512,0', /offset "1.82083E\+11" was rounded.*spreadsheet/],
    ['1,a,0,Read,-512,512,0', /is negative/],
    ['1,a,0,Read,512.5,512,0', /not a whole number/],
    ['1,a,0,Read,512.000,512,0', /may or may not mean thousands/],
    ['1,a,0,Read,,512,0', /offset is missing/],
    ['1,a,0,Read,0,4,096,0', /8 fields, where the trace has 7/],
    ['1,a,0,Read,0,512', /6 of 7 fields/],
    ['1,a,0,Raed,0,512,0', /operation "Raed" is unknown/],
    ['1,a,NaN,Read,0,512,0', /device "NaN" is not a number/],
    ['#DIV/0!,a,0,Read,0,512,0', /time "#DIV\/0!" is not a timestamp/],
    ['1,a,0,Read,0,99999999999999,0', /over the limit of 4 GiB/],
    ['1,a,0,Read,4503599627370496,512,0', /past the limit of 4 PiB/],
    ['1,a,0,Read,99999999999999999999,512,0', /too large/],
    ['1,a,0,Re\x1b[2Jad,0,512,0', /"Re\?\[2Jad"/],
  ];

  it.each(CASES)('%j is named by file, line and cause, also as the first', async (line, cause) => {
    for (const before of [0, 2]) {
      const error = await read(`${GOOD.repeat(before)}${line}\n${GOOD.repeat(3)}`).catch((error) => error);
      expect(error.message).toMatch(new RegExp(`^T, line ${before + 1}: `));
      expect(error.message).toMatch(cause);
    }
  });

  it.each([1, 2, 50])(
    'with a damaged operation is named by line and column in an MSR trace of %i lines',
    async (count) => {
      const lines = (op) =>
        Array.from({ length: count }, (_, at) => `129000000000000000,a,0,${at ? 'Read' : op},0,512,9\n`);
      for (const op of ['Wrxte', '', '7', 'Wr"ite']) {
        await expect(read(lines(op).join(''))).rejects.toThrow(/^T, line 1: the operation .*column 4 /);
      }
      if (count > 1) await expect(read(lines('Wr,ite').join(''))).rejects.toThrow(/^T, line 1: it has 8 fields/);
    },
  );

  it('is skipped and counted on request', async () => {
    const result = await read(CASES.map(([line]) => `${GOOD}${GOOD}${line}\n`).join(''), { skipBadLines: true });
    expect([result.requests.length, result.skippedLines]).toEqual([2 * CASES.length, CASES.length]);
    expect(result.notes.join()).toMatch(/the first is line 3/);
  });

  it.each(['\n', '\r\n', '\r'])('keeps its number far into a file with %j line ends', async (end) => {
    await expect(read(`${GOOD.repeat(40_000)}oops\n`.replaceAll('\n', end))).rejects.toThrow(/line 40001: /);
  });
});

it('lets rounded timestamps matter only where times do', async () => {
  const text = '1.29E+17,a,0,Read,0,512,0\n1.29E+17,a,0,Write,512,512,0\n';
  expect(await read(text)).toMatchObject({
    requests: { length: 2 },
    timeProblem: expect.stringMatching(/rounded.*line 1/),
  });
  await expect(read(text, { fromUs: 1 })).rejects.toThrow(/need its times/);
});

it('names a gzip file that ends early or is damaged', async () => {
  const packed = gzipSync(GOOD.repeat(50_000));
  await expect(read(packed.subarray(0, -20), { skipBadLines: true })).rejects.toThrow(/gzip file ends early/);
  packed[packed.length - 6] ^= 1;
  await expect(read(packed)).rejects.toThrow(/gzip file is damaged/);
});

it('names what is no trace', async () => {
  await expect(read('')).rejects.toThrow(/is empty/);
  await expect(read('PK\x03\x04 and more')).rejects.toThrow(/workbook/);
  await expect(read('PERFILE2h\0\0\0')).rejects.toThrow(/perf script/);
  await expect(read(Buffer.alloc(300, 1))).rejects.toThrow(/not text/);
  await expect(read('Dear reader,\nhello.\n')).rejects.toThrow(/line 1 is "Dear reader,".*--format.*--columns/);
  await expect(openTrace(scratchFolder())).rejects.toThrow(/is a folder/);
  await expect(openTrace(join(scratchFolder(), 'none'))).rejects.toThrow(/does not exist/);
});

describe('encodings', () => {
  const utf16 = Buffer.from(SAMPLES.msr, 'utf16le');
  const utf32 = Buffer.from([...Buffer.from(SAMPLES.msr)].flatMap((byte) => [byte, 0, 0, 0]));

  it('that cannot be read are named', async () => {
    for (const bytes of [utf16, Buffer.from(utf16).swap16(), gzipSync(utf16)]) {
      await expect(read(bytes)).rejects.toThrow(/UTF-16 with no byte-order mark: save it as UTF-8/);
    }
    for (const bytes of [utf32, Buffer.from(utf32).swap32(), Buffer.concat([Buffer.from('fffe0000', 'hex'), utf32])]) {
      await expect(read(bytes)).rejects.toThrow(/UTF-32/);
    }
  });

  it('never turn Latin-1 into another device or unit', async () => {
    await expect(read(Buffer.from(`${GOOD}1,é,0,Read,0,512,0\n`, 'latin1'))).rejects.toThrow(/line 2: .* not in UTF-8/);
    const timed = 'time (µs),op,offset,size\n0,R,0,512\n5,R,0,512\n';
    expect((await read(timed)).requests[1][4]).toBe(5);
    expect((await read(Buffer.from(timed, 'latin1'))).timeProblem).toMatch(/no time column/);
  });

  it('do not follow what the text says', async () => {
    expect((await read('# <meta charset="koi8-r">\n1,é,0,Read,0,512,0\n')).devices).toEqual(['é_0']);
  });

  it.each(['utf8', 'utf16le'])('keep a character whole across chunks of %s', async (encoding) => {
    const { devices, requests } = await read(
      Buffer.from(`\ufeff${'1,日本𠀋語,0,Read,0,512,0\n'.repeat(30_000)}`, encoding),
    );
    expect([devices, requests.length]).toEqual([['日本𠀋語_0'], 30_000]);
  });
});

describe('input with no end', () => {
  it('is refused at once if it is one line', async () => {
    await expect(openTrace(pipeOf(endless('7'.repeat(4096), GOOD)))).rejects.toThrow(/line 2: it has no end/);
    await expect(withRereadableTrace(pipeOf(endless('7'.repeat(4096))), {}, () => 0)).rejects.toThrow(/no end/);
  });

  it('streams, in one batch that is used again', async () => {
    const batches = new Set();
    let count = 0;
    for await (const batch of (await openTrace(pipeOf(endless(GOOD.repeat(999))), { limit: 100_000 })).batches()) {
      batches.add(batch);
      count += batch.count;
    }
    expect([batches.size, count]).toEqual([1, 100_000]);
  });

  it('is spooled only as far as its limit', async () => {
    const count = async (path, options) => (await requestsOf(await openTrace(path, options))).length;
    expect(await withRereadableTrace(pipeOf(endless(GOOD.repeat(999))), { limit: 50_000 }, count)).toBe(50_000);
    const packed = gzipSync(GOOD.repeat(20_000));
    expect(await withRereadableTrace(pipeOf(endless(packed)), { limit: 50_000 }, count)).toBe(50_000);
  });
});

it('reads a pipe once, or often after spooling it', async () => {
  const once = await openTrace(pipeOf([SAMPLES.msr]));
  expect(await requestsOf(once)).toEqual(REQUESTS);
  await expect(requestsOf(once)).rejects.toThrow(/only once/);
  const bytes = [...gzipSync(SAMPLES.spc)].map((byte) => Buffer.of(byte));
  await withRereadableTrace(pipeOf(bytes), {}, async (path, options) => {
    const trace = await openTrace(path, options);
    expect(trace.name).toMatch(/pipe$/);
    expect([await requestsOf(trace), await requestsOf(trace)]).toEqual([REQUESTS, REQUESTS]);
  });
});

describe('choosing a part', () => {
  const offsets = async (options) => (await read(SAMPLES.msr, options)).requests.map((request) => request[2]);

  it('by device', async () => {
    expect(await read(SAMPLES.msr, { device: 'BOX_1' })).toMatchObject({
      devices: ['box_1'],
      requests: [REQUESTS[1].with(1, 0).with(4, 0), REQUESTS[3].with(1, 0).with(4, 6e6)],
    });
    expect(await offsets({ device: '0' })).toEqual([51_200, 1536]);
    await expect(offsets({ device: '9' })).rejects.toThrow(/no device "9": choose from "box_0", "box_1"/);
    await expect(read(`${GOOD}1,b,0,Read,0,512,0\n`, { device: '0' })).rejects.toThrow(/fits both/);
  });

  it('by time and count', async () => {
    expect(await offsets({ fromUs: 3e6, untilUs: 7e6 })).toEqual([1536]);
    expect(await offsets({ skip: 2, limit: 1 })).toEqual([1536]);
    expect(await offsets({ fromUs: 1, skip: 1 })).toEqual([1536, 8192]);
    await expect(offsets({ skip: 4 })).rejects.toThrow(/no request is in the window/);
  });

  it('from more devices than keys have room for', async () => {
    const text = Array.from({ length: 5000 }, (_, disk) => `1,a,${disk},Read,${disk * 512},512,0\n`).join('');
    await expect(read(text)).rejects.toThrow(/over 4096 devices.*--device/);
    expect((await read(text, { device: '4999' })).requests).toEqual([['read', 0, 4999 * 512, 512, 0]]);
  });
});

it(
  'answers any damage with sane requests or a plain refusal',
  async () => {
    const folder = scratchFolder();
    const junk = fc.oneof(
      fc.constantFrom(...'\n\r\0",;. \t#-+e[', '1e999', '9'.repeat(30), ','.repeat(300), ' x'.repeat(300)),
      fc.string(),
    );
    const edits = fc.array(fc.tuple(fc.nat(400), fc.nat(12), junk), { minLength: 1, maxLength: 5 });
    const property = fc.asyncProperty(
      fc.constantFrom(...Object.keys(SAMPLES)),
      edits,
      fc.nat(3),
      async (format, changes, mode) => {
        let text = SAMPLES[format];
        for (const [at, cut, put] of changes)
          text = text.slice(0, at % text.length) + put + text.slice((at % text.length) + cut);
        const options = { skipBadLines: mode % 2 === 1, format: mode > 1 ? format : undefined };
        try {
          for (const [, , offset, length, timeUs] of await requestsOf(await openTrace(saved(text, folder), options))) {
            expect(
              Number.isSafeInteger(offset + length) &&
                offset >= 0 &&
                length >= 0 &&
                Number.isFinite(timeUs) &&
                timeUs >= 0,
            ).toBe(true);
          }
        } catch (error) {
          if (!(error instanceof HibachiError)) throw error;
          expect(error.message).not.toMatch(/\p{Cc}|undefined|NaN/u);
        }
      },
    );
    await fc.assert(property, { seed: 4, numRuns: FUZZ_RUNS });
  },
  FUZZ_RUNS * 400,
);
