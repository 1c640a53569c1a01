import { execFileSync } from 'node:child_process';
import { createWriteStream, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { Readable } from 'node:stream';
import { openTrace } from '../../replay/trace/read/open.js';
import { KIND_NAMES } from '../../replay/trace/trace.js';
import { scratchFolder } from '../support/run.js';

/** Every request as `[kind, device, offset, length, microseconds]`. */
export async function requestsOf(trace) {
  const requests = [];
  for await (const batch of trace.batches()) {
    for (let i = 0; i < batch.count; i++) {
      const timeUs = Math.round(batch.timesUs[i] * 10) / 10;
      requests.push([
        KIND_NAMES[batch.kinds[i]],
        batch.devices[i],
        batch.offsetsBytes[i],
        batch.lengthsBytes[i],
        timeUs,
      ]);
    }
  }
  return requests;
}

export function saved(content, folder = scratchFolder()) {
  const path = join(folder, 'trace');
  writeFileSync(path, content);
  return path;
}

/** A named pipe that `chunks` feed for as long as it is read. */
export function pipeOf(chunks) {
  const path = join(scratchFolder(), 'pipe');
  execFileSync('mkfifo', [path]);
  Readable.from(chunks).pipe(createWriteStream(path).on('error', () => undefined));
  return path;
}

export function read(content, options = {}, folder = undefined) {
  return readPath(saved(content, folder), { name: 'T', ...options });
}

export async function readPath(path, options = {}) {
  const trace = await openTrace(path, options);
  return { name: trace.name, format: trace.format, requests: await requestsOf(trace), ...trace.findings };
}

/** What each of `SAMPLES` says. */
export const REQUESTS = [
  ['write', 0, 51_200, 4096, 0],
  ['read', 1, 5_000_000_000_000, 65_536, 1e6],
  ['read', 0, 1536, 512, 3e6],
  ['write', 1, 8192, 12_288, 7e6],
];

function lines(write) {
  const rows = REQUESTS.map(([kind, device, offset, size, us]) => {
    const isRead = kind === 'read';
    return write({
      kind,
      isRead,
      letter: isRead ? 'R' : 'W',
      device,
      offset,
      size,
      lba: offset / 512,
      sectors: size / 512,
      s: us / 1e6,
    });
  });
  return `${rows.join('\n')}\n`;
}

export const SAMPLES = {
  msr: lines((r) => `1290000000${r.s}0000001,box,${r.device},${r.isRead ? 'Read' : 'Write'},${r.offset},${r.size},912`),
  systor: `Timestamp,Response,IOType,LUN,Offset,Size\n${lines((r) => `150000000${r.s}.250000000,0.000400000,${r.letter},${r.device},${r.offset},${r.size}`)}`,
  alibaba: lines((r) => `${r.device + 7},${r.letter},${r.offset},${r.size},160000000${r.s}000123`),
  tencent: lines((r) => `160000000${r.s},${r.lba},${r.sectors},${r.isRead ? 0 : 1},${r.device + 1200}`),
  spc: lines((r) => `${r.device},${r.lba},${r.size},${r.letter.toLowerCase()},${r.s}.500000`),
  disksim: lines((r) => `${r.s * 1000}.250000 ${r.device} ${r.lba} ${r.sectors} ${r.isRead ? 1 : 0}`),
  fiu: lines(
    (r) => `7000${r.s}000000000 41 backup ${r.lba} ${r.sectors} ${r.letter} 8 ${r.device} ${'c0ffee00'.repeat(4)}`,
  ),
  fio: `fio version 3 iolog\n0 a0 add\n0 a1 add\n${lines((r) => `${r.s * 1e6} a${r.device} ${r.kind} ${r.offset} ${r.size}`)}`,
  blkparse: lines(
    (r) => `  8,${r.device * 16} 0 1 ${r.s}.000000500 77 D ${r.letter}S ${r.lba} + ${r.sectors} [backup]`,
  ),
  perf: lines(
    (r) =>
      `  web content 77 [001] 50${r.s}.000100: block:block_rq_issue: 8,${r.device * 16} ${r.letter}S ${r.size} () ${r.lba} + ${r.sectors} [web content]`,
  ),
  biosnoop: `TIME(s) COMM PID DISK T SECTOR BYTES LAT(ms)\n${lines((r) => `${r.s}.000000 backup 77 sd${'ab'[r.device]} ${r.letter} ${r.lba} ${r.size} 0.25`)}`,
  xperf: `BeginHeader\n${['Read', 'Write'].map((kind) => `Disk${kind}, TimeStamp, Process Name ( PID), ByteOffset, IOSize, DiskNum, I/O Pri\n`).join('')}EndHeader\n${lines(
    (r) =>
      `Disk${r.isRead ? 'Read' : 'Write'}, ${r.s * 1e6 + 40}, sql.exe ( 77), 0x${r.offset.toString(16)}, 0x${r.size.toString(16)}, ${r.device}, 3`,
  )}`,
  delimited: `size,Time (ms),note,op,volume,offset\n${lines((r) => `${r.size},${r.s * 1000},x,${r.kind},v${r.device},${r.offset}`)}`,
  cloudphysics: `version,time,op,size,lbn\n${lines((r) => `1,900${r.s},${r.isRead ? '28' : '2a'},${r.size},${r.lba}`)}`,
};

export const BINARY_FORMATS = ['blktrace', 'vscsi'];

/** CloudPhysics has no column for the device. */
export function requestsIn(format) {
  return format === 'cloudphysics' ? REQUESTS.map((request) => request.with(1, 0)) : REQUESTS;
}
