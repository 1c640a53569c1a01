/** What perf, biosnoop and xperf print. */
import { execFileSync } from 'node:child_process';
import fc from 'fast-check';
import { describe, expect, it } from 'vitest';
import { describeWith } from '../support/tools.js';
import { CAPTURES } from './captures.js';
import { read, saved } from './samples.js';

const brief = async (lines, options) =>
  (await read(`${lines.join('\n')}\n`, options)).requests.map((request) => request.join(' '));

describeWith(['awk'], 'a second reading, by awk', () => {
  // Each counts from the end of the line or from a landmark, and prints an operation, an offset and a size.
  const PROGRAMS = {
    perf: '/block_rq_issue/ { sub(/.*issue: /, ""); printf "%s %.0f %.0f\\n", substr($2, 1, 1), $5 * 512, $3 }',
    biosnoop: 'NR > 1 { printf "%s %.0f %.0f\\n", $(NF - 3), $(NF - 2) * 512, $(NF - 1) }',
    xperf: '/0x/ { op = substr($1, 5, 1); sub(/.*\\), /, ""); split($0, f, ", "); print op, f[4], f[5] }',
  };
  const request = fc.record({
    isRead: fc.boolean(),
    disk: fc.nat(3),
    offset: fc.nat(2 ** 31 - 1).map((sector) => sector * 4096),
    size: fc.integer({ min: 1, max: 2048 }).map((sectors) => sectors * 512),
    process: fc.constantFrom(
      'db',
      'Web Content',
      'kworker/3:1H',
      'a, b',
      '7z',
      'W 8 512',
      '(sd-pam)',
      'x (2)',
      '1.5: y',
    ),
  });
  const requests = fc.sample(request, { seed: 17, numRuns: 3000 }).map((each, at) => ({ ...each, timeUs: at * 70 }));

  it.each(Object.keys(PROGRAMS))('gives the same requests for %s', async (format) => {
    const text = CAPTURES[format].header + requests.map(CAPTURES[format].write).join('');
    const lines = execFileSync('awk', [PROGRAMS[format], saved(text)], { encoding: 'utf8' })
      .trim()
      .split('\n');
    const theirs = lines.map((line) => line.split(' ')).map(([op, offset, size]) => [op, Number(offset), Number(size)]);
    const ours = await read(text);
    expect(ours.requests.map(([kind, , offset, size]) => [kind[0].toUpperCase(), offset, size])).toEqual(theirs);
    expect(ours.requests.map((each) => each[4])).toEqual(requests.map(({ timeUs }) => timeUs));
    expect([ours.format, ours.devices.length]).toEqual([format, 4]);
  });
});

describe('perf', () => {
  it('reads what old and new kernels, perf, trace-cmd and ftrace print', async () => {
    const lines = [
      'cpus=4',
      '  db 311 [001] 10.000100: block:block_rq_issue: 259,0 WS 12288 () 2048 + 24 [db]',
      '\tffffffff8154 blk_mq_start_request+0x94 ([kernel.kallsyms])',
      '  db 311 [001] 10.000150: sched:sched_switch: prev_comm=db prev_pid=311',
      '  db 311 [001] 10.000200:    1 block:block_rq_issue: 259,0 RA 4096 () 8 + 8 0x2,0,4 [db]',
      '  tar-16 [000] d..1. 10.000300: block_rq_issue: 259,0 R 0 () 16 + 8 [tar]',
      '  10.000400: block:block_rq_issue: 259,0 FF 0 () 18446744073709551615 + 0 [kworker/0:1H]',
      '  smartd 9 [000] 10.000500: block:block_rq_issue: 259,0 N 512 (85 08 0e) 0 + 0 [smartd]',
      '  fstrim 9 [000] 10.000600: block:block_rq_issue: 259,0 DS 1024 () 4 + 2 [fstrim]',
    ];
    expect(await brief(lines)).toEqual([
      'write 0 1048576 12288 0',
      'read 0 4096 4096 100',
      'read 0 8192 4096 200',
      'flush 0 0 0 300',
      'trim 0 2048 1024 500',
    ]);
  });

  it('counts each request once, whichever events were recorded, and tells of lost ones', async () => {
    const lines = [
      'bio_queue: 9,0 W 8 + 8 [a]',
      'bio_queue: 8,0 W 16 + 8 [a]',
      'rq_issue: 8,0 W 4096 () 16 + 8 [a]',
      'rq_requeue: 8,0 W () 16 + 8 [0]',
      'rq_issue: 8,0 W 4096 () 16 + 8 [a]',
      'rq_complete: 8,0 W () 16 + 8 [0]',
    ].map((event) => `a 1 [000] 1.000000: block:block_${event}`);
    expect(await brief(lines)).toEqual(['write 0 4096 4096 0', 'write 1 8192 4096 0']);
    expect((await read(`${lines[0]}\nCPU:2 [LOST 5 EVENTS]\n`)).notes.join()).toMatch(/lost events, as line 2/);
    await expect(brief([lines[0], lines[0].replace('1.000000:', '')])).rejects.toThrow(/line 2: .* not an event/);
  });
});

describe('biosnoop', () => {
  const HEADER = 'TIME(s) COMM PID DISK T SECTOR BYTES LAT(ms)';

  it('takes a request of no bytes as a flush, also with no disk, and passes over commands', async () => {
    const lines = [
      HEADER,
      '0.000000 db 311 sda W 2048 4096 0.50',
      '1.000000 Web Content 512 sdb R 8 8192 0.30',
      '1.200000 kworker/3:1 77     R 18446744073709551615 0 0.60',
      '1.300000 smartd 78 sda R 18446744073709551615 512 0.60',
      '1.400000 ? 0 sda R 0 0 0.60',
    ];
    expect(await brief(lines)).toEqual([
      'write 0 1048576 4096 0',
      'read 1 4096 8192 1000000',
      'flush 1 0 0 1200000',
      'flush 0 0 0 1400000',
    ]);
    await expect(brief([HEADER, '0.000000 db 311 W 2048 4096 0.50'])).rejects.toThrow(/line 2: the disk is missing/);
  });

  it('knows a header with no-break spaces, as a web page gives it', async () => {
    const header = 'TIME(s) COMM PID DISK T SECTOR BYTES LAT(ms)'.replaceAll(' ', '\u00a0 ').replace(' COMM', 'COMM');
    expect((await read(`${header}\n0.0 db 311 sda W 2048 4096 0.50\n`)).requests).toHaveLength(1);
  });

  it("reads the columns that options add, libbpf's operations, and a piece with no header", async () => {
    const header = HEADER.replace('LAT', 'PATTERN QUE(ms) LAT');
    expect(await brief([header, '0.000000 db 311 sda W 8 512 R 0.01 0.50'])).toEqual(['write 0 4096 512 0']);
    expect(await brief(['0.000000 db 311 nvme0n1 DS 8 512 -1.000'])).toEqual(['trim 0 4096 512 0']);
    const dated = await read(
      `${HEADER.replace('TIME(s)', 'TIMESTAMP')}\n10:00:01.250 db 311 sda WS 8 512 0.5\nPossibly lost 9 samples\n`,
    );
    expect([dated.requests.length, dated.timeProblem, dated.notes.join()]).toEqual([
      1,
      expect.stringMatching(/no date/),
      expect.stringMatching(/lost events/),
    ]);
  });
});

describe('xperf', () => {
  const HEADER = [
    'BeginHeader',
    'P-Start, TimeStamp, Process Name ( PID)',
    'DiskRead, TimeStamp, Process Name ( PID), ByteOffset, IOSize, DiskNum',
    'DiskFlush, TimeStamp, Process Name ( PID), ElapsedTime, DiskNum',
    'EndHeader',
  ];
  const READ = 'DiskRead, 1000, db.exe (12), 0x0000100000, 0x00002000, 1';

  it('takes completions alone, by the columns of the header, and tells of lost events', async () => {
    const others = [
      'OS Version: 6.0, Events Lost: 3',
      'T-Start, 0, db.exe (12), "open',
      'DiskReadInit, 738, db.exe (12), 20',
    ];
    const { requests, notes } = await read(
      [...HEADER, ...others, READ, 'DiskFlush, 1500, "Unknown" ( -1), 9, 1', ''].join('\n'),
    );
    expect(requests).toEqual([
      ['read', 0, 2 ** 20, 8192, 0],
      ['flush', 0, 0, 0, 500],
    ]);
    expect(notes.join()).toMatch(/lost events, as line 6/);
  });

  it('names a lost header, and a damaged event', async () => {
    await expect(brief([READ.replace('),', '), 20,')])).rejects.toThrow(/xperf's output with no header/);
    await expect(brief([...HEADER, READ.replace('Read', 'Raed')])).rejects.toThrow(/line 6: the event "DiskRaed"/);
    await expect(brief([...HEADER, READ.replace('Read', 'Write')])).rejects.toThrow(/line 6: the header does not name/);
  });
});
