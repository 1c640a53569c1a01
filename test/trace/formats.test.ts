import { gzipSync } from 'node:zlib';
import { describe, expect, it } from 'vitest';
import { TRACE_FORMATS } from '../../replay/trace/formats/registry.js';
import { READ, WRITE } from '../../replay/trace/trace.js';
import { BINARY_FORMATS, read, REQUESTS, requestsIn, SAMPLES } from './samples.js';

const eachLine = (change) => (text) => text.replace(/^.+$/gm, change);
const cellsOf = (line, format) =>
  line.trim().split(['disksim', 'fiu', 'fio', 'blkparse', 'perf', 'biosnoop'].includes(format) ? / +/ : ',');
const joined = (join) => (text, format) => eachLine((line) => join(cellsOf(line, format)))(text);
const utf16 = (text) => Buffer.from(text, 'utf16le');

const SAVED_WAYS = {
  'as published': (text) => text,
  gzipped: (text) => gzipSync(text),
  'gzipped in two members': (text) => Buffer.concat([gzipSync(text.slice(0, 50)), gzipSync(text.slice(50))]),
  'with CRLF': (text) => text.replaceAll('\n', '\r\n'),
  'with CR': (text) => text.replaceAll('\n', '\r'),
  'with no last line end': (text, format) =>
    format === 'cloudphysics' || format === 'delimited' ? text : text.trimEnd(),
  'with a byte-order mark': (text) => `\ufeff${text}`,
  'in UTF-16': (text) => utf16(`\ufeff${text}`),
  'in big-endian UTF-16, gzipped': (text) => gzipSync(utf16(`\ufeff${text}`).swap16()),
  'in upper case': (text) => text.toUpperCase(),
  'in lower case': (text) => text.toLowerCase(),
  'with empty lines and comments': (text) => `\n# made on 3 4 5\n${text.replaceAll('\n', '\n \n#,1,2\n')}`,
  'in colours': (text) => text.replace(/^\S+/gm, '\x1b[01;32m\x1b[K$&\x1b[m'),
  'under a title': (text) => `Trace of rack 12, March 2024\n\n${text}`,
  'twice, for files that were joined': (text) => text + text,
  'with semicolons and decimal commas': joined((cells) => cells.join(';').replaceAll('.', ',')),
  'with tabs': joined((cells) => cells.join('\t')),
  'with bars': joined((cells) => cells.join('|')),
  'with spaces round commas': joined((cells) => ` ${cells.join(' , ')} `),
  'all in quotes': joined((cells) => cells.map((cell) => `"${cell}"`).join(',')),
  'padded by a spreadsheet': (text, format) =>
    `sep=;\n;;;;\n${joined((cells) => `${cells.join(';')};;`)(text, format)};;;;\n`,
};

it('has a sample of every format', () =>
  expect([...Object.keys(SAMPLES), ...BINARY_FORMATS].sort()).toEqual([...TRACE_FORMATS].sort()));

describe.each(Object.keys(SAMPLES))('%s', (format) => {
  it.each(Object.keys(SAVED_WAYS))('%s', async (way) => {
    const result = await read(SAVED_WAYS[way](SAMPLES[format], format));
    expect(result.format).toBe(format);
    expect(result.requests).toEqual(
      way.startsWith('twice') ? [...requestsIn(format), ...requestsIn(format)] : requestsIn(format),
    );
  });

  it('reads the same when it is named', async () => {
    expect((await read(SAMPLES[format], { format })).requests).toEqual(requestsIn(format));
  });

  it('never takes a cut last line for another request', async () => {
    const text = SAMPLES[format];
    for (let end = text.lastIndexOf('\n', text.length - 2) + 4; end < text.length; end++) {
      const outcome = await read(text.slice(0, end)).catch((error) => error);
      if (outcome instanceof Error) expect(outcome.message).toMatch(/line \d+: the file ends in this line/);
      else if (outcome.requests.length < 4 || !outcome.notes.join().includes('no line end'))
        expect(outcome.requests).toEqual(requestsIn(format));
      else expect(outcome.requests.at(-1)[3]).toBe(REQUESTS.at(-1)[3]);
    }
  });
});

describe('MSR', () => {
  it('keeps single ticks apart, although they pass 2^53', async () => {
    const { requests } = await read('128999999999999999,a,0,Read,0,512,0\n129000000000000002,a,0,Read,0,512,0\n');
    expect(requests[1][4]).toBe(0.3);
  });

  it('takes any header, an index column, a margin, and its four-column form', async () => {
    const header = 'Timestamp,Hostname,DiskNumber,Type,Offset,Size,ResponseTime\n';
    for (const text of [
      header + SAMPLES.msr,
      `time,host,disk,op,offset,size,latency\n${SAMPLES.msr}`,
      `Zeit,Rechner,Platte,Art,Stelle,Größe,Dauer\n${SAMPLES.msr}`,
      `,${header}${eachLine((line) => `5,${line}`)(SAMPLES.msr)}`,
      eachLine((line) => `,${line}`)(SAMPLES.msr),
      eachLine((line) => line.split(',').reverse().join(','))(header + SAMPLES.msr),
    ]) {
      expect(await read(text)).toMatchObject({ format: 'msr', requests: REQUESTS });
    }
    expect((await read('129000000000000000\tRead\t1024\t512\n')).requests).toEqual([['read', 0, 1024, 512, 0]]);
  });

  it.each([
    '"1,048,576"',
    '1.048.576',
    '1 048 576',
    "1'048'576",
    '1048576.0',
    '0x100000',
    '1.048576E+06',
    "'1048576",
    '="1048576"',
  ])('reads the offset %s', async (offset) =>
    expect((await read(`1,a,0,Read,${offset},512,0\n`)).requests[0][2]).toBe(1_048_576),
  );
});

describe('five columns', () => {
  it('asks for the unit when offsets and sizes are all multiples of 512', async () => {
    const text = '1.5 0 4096 8192 1\n2.5 0 1024 512 0\n';
    await expect(read(text)).rejects.toThrow(/may be bytes, not sectors.*--unit/);
    expect((await read(text, { unitBytes: [1, 1] })).requests[0]).toEqual(['read', 0, 4096, 8192, 0]);
    expect((await read(text, { unitBytes: [512, 512] })).requests[1]).toEqual(['write', 0, 524_288, 262_144, 1000]);
  });

  it('asks for the unit when bytes look like sectors', async () => {
    await expect(read('0,R,1000,8,5\n0,W,1008,16,6\n')).rejects.toThrow(/may be sectors, not bytes/);
  });

  it('asks for the format when two fit', async () => {
    await expect(read('5,3,7,1,1\n6,3,9,1,0\n')).rejects.toThrow(/could be disksim or tencent.*--format/);
  });

  it("takes DiskSim's whole times as nanoseconds, unless told", async () => {
    const text = '1000 0 7 8 1\n5000 0 9 8 0\n';
    expect((await read(text)).requests[1][4]).toBe(4);
    expect((await read(text, { timeUnitUs: 1000 })).requests[1][4]).toBe(4e6);
  });
});

it("reads FIU's process names with spaces in them", async () => {
  expect((await read(SAMPLES.fiu.replace('backup', 'web content 2'))).requests).toEqual(REQUESTS);
});

describe('fio', () => {
  it('takes waits as milliseconds from the start, and I/O on a file that was never opened', async () => {
    const log = [
      'f wait 500 0',
      'f write 0 512',
      'f wait 700 0',
      'f trim 512 1024',
      'f wait 600 0',
      'f close',
      'f sync 0 0',
      'g read 0 512',
    ];
    expect((await read(`fio version 2 iolog\n${log.join('\n')}\n`)).requests).toEqual([
      ['write', 0, 0, 512, 500_000],
      ['trim', 0, 512, 1024, 700_000],
      ['flush', 0, 0, 0, 700_000],
      ['read', 1, 0, 512, 700_000],
    ]);
  });

  it('refuses other versions', () => expect(read('fio version 4 iolog\nf read 0 512\n')).rejects.toThrow(/version 4/));
});

describe('blkparse', () => {
  const events = (...lines) => lines.map((line) => `${line.replace(' ', ' 0 1 0.000000000 9 ')}\n`).join('');
  const brief = async (text, options) =>
    (await read(text, options)).requests.map((request) => request.slice(0, 4).join(' '));

  it('takes D events, or Q on a device that has none', async () => {
    const text = events(
      '9,0 Q W 8 + 8 [a]',
      '8,0 Q W 16 + 8 [a]',
      '8,0 Q W 24 + 8 [a]',
      '8,0 D W 16 + 16 [a]',
      '8,0 C W 16 + 16 [0]',
    );
    expect(await brief(text)).toEqual(['write 0 4096 4096', 'write 1 8192 8192']);
    expect(await brief(text, { event: 'Q', device: '8:0' })).toEqual(['write 0 8192 4096', 'write 0 12288 4096']);
  });

  it('keeps trims and flushes, and passes over commands, messages and the summary', async () => {
    const text = events(
      '8,0 D DS 8 + 16 [fstrim]',
      '8,0 D FN [kworker/0:1H]',
      '8,0 D FWFS 2 + 1 [jbd2]',
      '8,0 D R 36 (12 00 00 00 24 00 ..) [scsi_id]',
      '8,0 D N 0 [smart check]',
      '8,0 m N cfq workload slice:100',
      '8,0 D RA 4 + 2 (  1200) [Web Content]',
    );
    const summary =
      'CPU0 (8,0):\n Reads Queued: 1, 4KiB\t Writes Queued: 0, 0KiB\n\nThroughput (R/W): 0KiB/s / 0KiB/s\n';
    expect(await brief(text + summary)).toEqual([
      'trim 0 4096 8192',
      'flush 0 0 0',
      'flush 0 0 0',
      'write 0 1024 512',
      'flush 0 0 0',
      'read 0 2048 1024',
    ]);
  });

  it.each([
    ['once if it was requeued', ['D', 'R', 'D', 'C'], 1],
    ['once if it was requeued twice', ['D', 'R', 'D', 'R', 'D', 'C'], 1],
    ['again if it is written again', ['D', 'R', 'D', 'C', 'D', 'C'], 2],
    ['if it was given back before it was ever sent', ['R', 'D', 'C', 'R', 'D', 'C'], 2],
    ['by its completion if there is nothing else', ['C', 'C'], 2],
    ['by its arrival, not also by its completion', ['Q', 'C'], 1],
  ])('counts a request %s', async (_, letters, count) => {
    const text = events(...letters.map((letter) => `8,0 ${letter} W 16 + 8 [0]`));
    expect(await brief(text)).toEqual(new Array(count).fill('write 0 8192 4096'));
  });

  it.each([
    ['8 ,0 0 1 0.0 100 D W 2048 + 8 [db]', 'a field too many'],
    ['8,0 1 0.0 100 D WS 2048 + 8 [db]', 'a field too few'],
  ])('refuses %j, with %s, also as the first line', async (line) => {
    const good = '8,0 0 2 0.1 100 D R 4096 + 8 [db]\n';
    await expect(read(`${line}\n${good}`)).rejects.toThrow(/line 1: its sixth and seventh fields/);
    await expect(read(`${good}${line}\n`)).rejects.toThrow(/line 2: its sixth and seventh fields/);
  });

  it('knows the rest of a request, and a flush, when they are sent again', async () => {
    const rest = ['D W 0 + 16', 'C W 0 + 8', 'R W 8 + 8', 'D R 8 + 8', 'D W 8 + 8', 'D FN', 'R FN 0', 'D FN'];
    const requests = await brief(events(...rest.map((event) => `8,0 ${event} [0]`)));
    expect(requests).toEqual(['write 0 0 8192', 'read 0 4096 4096', 'flush 0 0 0']);
  });

  it('says so when it has only completions', async () => {
    const { requests, notes } = await read(events('8,0 C W 16 + 8 [0]', '8,0 C R 32 + 8 [0]'));
    expect([requests.map(([kind]) => kind), notes.join()]).toEqual([
      ['write', 'read'],
      expect.stringMatching(/only completions/),
    ]);
  });

  it('does not believe a time that is decades off', async () => {
    const { requests, notes } = await read(SAMPLES.blkparse.replace(' 3.0', ' 1266874889.0'));
    expect(Math.max(...requests.map((request) => request[4]))).toBeLessThan(8e6);
    expect(notes.join()).toMatch(/jumps by over a year on line 3/);
  });
});

describe('any table', () => {
  const first = async (text, options) => (await read(text, options)).requests[0].slice(0, 4);

  it('takes units from the names', async () => {
    expect(await first('rw,lba,sectors\nR,3,2\n')).toEqual(['read', 0, 1536, 1024]);
    expect(await first('rw,LBA,size\nR,3,4096\n')).toEqual(['read', 0, 1536, 4096]);
    expect(await first('is_write;Offset (KiB);sizeBytes\nTRUE;3;100\n')).toEqual(['write', 0, 3072, 100]);
  });

  it('keeps the units of the header under --columns, and asks where the two disagree', async () => {
    const text = 'time_ms,op,sector,Size (KiB)\n0,R,8,1024\n5000,W,16,2\n';
    const expected = [
      ['read', 0, 4096, 2 ** 20, 0],
      ['write', 0, 8192, 2048, 5e6],
    ];
    for (const columns of [undefined, 'time,op,lba,size', 'time,op,offset,size', 'time=1,op=2,offset=3,size=4']) {
      expect((await read(text, { columns: columns?.split(',') })).requests).toEqual(expected);
    }
    const columns = ['time', 'op', 'lba', 'bytes'];
    await expect(read(text, { columns })).rejects.toThrow(/"Size \(KiB\)" another unit.*--unit/);
    expect(await first(text, { columns, unitBytes: [512, 1] })).toEqual(['read', 0, 4096, 1024]);
    expect(await first('Wie,Wo (KiB),Wieviel (MiB)\nR,3,1\n', { columns: ['op', 'offset', 'size'] })).toEqual([
      'read',
      0,
      3072,
      2 ** 20,
    ]);
  });

  it('takes units from a row under the header, and from the header of a named format', async () => {
    expect(await first('op,offset,size\n,sectors,KiB\nR,3,4\n')).toEqual(['read', 0, 1536, 4096]);
    expect(await first('dev,op,sector,size_kib,time\n1,R,3,4,9\n', { format: 'alibaba' })).toEqual([
      'read',
      0,
      1536,
      4096,
    ]);
  });

  describe('with line ends in a quoted field', () => {
    const HEADER = 'time,op,offset,size,comment\n';

    it.each(['\n', '\r\n', '\r'])('reads every row, and counts lines as an editor does (%j)', async (end) => {
      // Long enough for such a field to straddle the blocks in which the file is read.
      const rows = Array.from(
        { length: 6000 },
        (_, at) => `${at},W,${at * 512},512,"a ""b""\n${'c'.repeat(at % 90)}\n, d"\n`,
      );
      const text = (HEADER + rows.join('')).replaceAll('\n', end);
      expect((await read(text)).requests.map((request) => request[2])).toEqual(rows.map((_, at) => at * 512));
      await expect(read(`${text}1,X,0,512,x${end}`)).rejects.toThrow(/line 18002: /);
    });

    it('loses no request to a stray quote', async () => {
      expect((await read(`${HEADER}0,R,0,512,"a\n1,W,0,512,b\n2,W,0,512,"c"\n3,R,0,512,"d\n`)).requests).toHaveLength(
        4,
      );
      await expect(read(`${HEADER}0,R,0,512,"a\n1,W,0,512,b\n2,W,0,512,c"\n`)).rejects.toThrow(
        /line 2: a quoted field runs on/,
      );
    });
  });

  it('does not trust times that may be thousands or fractions', async () => {
    const problem = async (...times) =>
      (await read(`time_ms,op,offset,size\n${times.map((time) => `"${time}",R,0,512\n`).join('')}`)).timeProblem;
    for (const times of [
      ['0', '1.000'],
      ['0', '1,000'],
      ['1,000', '2,000'],
      ['999.000', '1.000.000'],
    ]) {
      expect(await problem(...times)).toMatch(/may or may not mean thousands/);
    }
    for (const times of [
      ['0.000', '1.000'],
      ['1', '1.5', '1.625'],
      ['12.345', '12.346'],
    ]) {
      expect(await problem(...times)).toBeUndefined();
    }
  });

  it('does not let a known shape overrule a header', async () => {
    const { devices, requests } = await read('pid,op,offset,size,time_s\n1,R,0,512,1\n2,R,0,512,2\n');
    expect([devices.length, requests[1][4]]).toEqual([1, 1e6]);
  });

  it('takes columns by order, number or name', async () => {
    const text = 'Wo,Was,Wieviel\n1024,0,512\n';
    const operations = [
      ['0', WRITE],
      ['1', READ],
    ];
    for (const columns of [
      ['offset', 'op', 'size'],
      ['op=2', 'offset=wo', 'size=Wieviel'],
    ]) {
      expect(await first(text, { columns, operations })).toEqual(['write', 0, 1024, 512]);
    }
    await expect(read(text, { columns: ['offset', 'op', 'size'] })).rejects.toThrow(/--ops 0=read,1=write/);
    await expect(read(text, { columns: ['op=Wer'] })).rejects.toThrow(/no column "Wer"/);
  });

  it('finds the names of --columns above a row of units', async () => {
    const text = 'Rack A\nKind,Where,Amount\n,B,B\nW,1024,512\n';
    expect(await first(text, { columns: ['op=Kind', 'offset=Where', 'size=Amount'] })).toEqual(['write', 0, 1024, 512]);
  });

  it('reads dates, and says when it has no usable times', async () => {
    const dated = await read('time,op,offset,size\n2024-02-28 23:59:59.5,R,0,512\n2024-02-29T01:00:00+01:00,R,0,512\n');
    expect([dated.requests[1][4], dated.timeProblem]).toEqual([500_000, undefined]);
    expect((await read('time,op,offset,size\n5,R,0,512\n')).timeProblem).toMatch(/--time-unit/);
    await expect(read('op,offset,size\nR,0,512\n', { untilUs: 5 })).rejects.toThrow(/no time column/);
  });

  it.each([
    '3/14/2024 10:00',
    '3/14/24 1:00:01 PM',
    '14/03/2024 10:00:01',
    '14.03.2024 10:00:01',
    '14 Mar 2024 10:00:01',
    '"Mar 14, 2024 10:00:01"',
    '2024-03-14',
    '10:00:01.123',
  ])('reads the requests, but no times, where a time is %s', async (time) => {
    const text = `time,op,offset,size\n${time},R,0,512\n${time},W,1024,512\n`;
    expect((await read(text)).requests).toEqual([
      ['read', 0, 0, 512, 0],
      ['write', 0, 1024, 512, 0],
    ]);
    await expect(read(text, { untilUs: 5 })).rejects.toThrow(/are not written as 2024-03-14 10:00:01/);
  });

  it.each([
    ['op,offset,address,size\nR,0,0,512\n', /2 columns are named as the offset/],
    ['offset,size\n0,512\n', /no columns are named as the op/],
    ['op,offset,size\nR,1001,4096\nW,77,512\n', /unit is unclear/],
    ['op,offset,size\n', /holds no requests/],
  ])('refuses %j', (text, message) => expect(read(text)).rejects.toThrow(message));
});
