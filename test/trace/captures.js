/** Made-up captures, as each tool writes them. The tests and the benchmark share these. */

const BLKTRACE_ACTIONS = { Q: [1, 4], G: [4, 4], R: [6, 5], D: [7, 6], C: [8, 7] };
const BLKTRACE_CATEGORIES = { read: 0, write: 1, flush: 2, fs: 8, command: 9, notice: 10, trim: 13, fua: 15 };

/** One `struct blk_io_trace`. `traits` are keys of `BLKTRACE_CATEGORIES`. */
export function blktraceRecord(event, bigEndian = false) {
  const { letter, traits, timeNs, offset = 0, size = 0, device = 8 << 20, cpu = 0, sequence = 1, payload = '' } = event;
  const [code, category] = BLKTRACE_ACTIONS[letter] ?? [letter, BLKTRACE_CATEGORIES.notice];
  const categories = traits.reduce((bits, trait) => bits | (1 << BLKTRACE_CATEGORIES[trait]), 1 << category);
  const bytes = Buffer.concat([Buffer.alloc(48), Buffer.from(payload)]);
  const view = new DataView(bytes.buffer, bytes.byteOffset);
  const words = [
    [0, 0x65617407],
    [4, sequence],
    [24, size],
    [28, categories * 2 ** 16 + code],
    [32, 77],
    [36, device],
    [40, cpu],
  ];
  for (const [at, value] of words) view.setUint32(at, value, !bigEndian);
  view.setBigUint64(8, BigInt(timeNs), !bigEndian);
  view.setBigUint64(16, BigInt(offset / 512), !bigEndian);
  view.setUint16(46, payload.length, !bigEndian);
  return bytes;
}

export function vscsiRecord({ opcode, offset, size, timeUs }, version = 1) {
  const bytes = Buffer.alloc(version === 1 ? 32 : 40);
  const [opcodeAt, sizeAt] = version === 1 ? [12, 4] : [0, 8];
  bytes.writeUInt16LE(opcode, opcodeAt);
  bytes.writeUInt16LE(version << 8, opcodeAt + 2);
  bytes.writeUInt32LE(size, sizeAt);
  bytes.writeBigUInt64LE(BigInt(offset / 512), 16);
  bytes.writeBigUInt64LE(BigInt(timeUs), 24);
  return bytes;
}

const letterOf = ({ isRead }) => (isRead ? 'R' : 'W');
const seconds = ({ timeUs }) => (timeUs / 1e6).toFixed(6);
const hex = (value) => `0x${value.toString(16).padStart(10, '0')}`;
const XPERF_COLUMNS =
  'TimeStamp, Process Name ( PID), ThreadID, CPU, IrpPtr, ByteOffset, IOSize, ElapsedTime, DiskNum, FileName';

/** For each format: what the file starts with, and what it has for `{ isRead, disk, offset, size, timeUs, process }`. */
export const CAPTURES = {
  perf: {
    header: '',
    write(request) {
      const { disk, offset, size, process } = request;
      const start = `${process.padStart(16)}   311 [001] ${seconds(request)}: block:block_rq_`;
      const [what, range] = [`8,${disk * 16} ${letterOf(request)}S`, `() ${offset / 512} + ${size / 512}`];
      return `${start}issue: ${what} ${size} ${range} [${process}]\n${start}complete: ${what} ${range} [0]\n`;
    },
  },
  biosnoop: {
    header: 'TIME(s)     COMM           PID     DISK      T SECTOR     BYTES  LAT(ms)\n',
    write: (r) =>
      `${seconds(r).padEnd(11)} ${r.process.padEnd(14)} 311     sd${'abcd'[r.disk]}       ${letterOf(r)} ${r.offset / 512} ${r.size} 0.31\n`,
  },
  xperf: {
    header: `BeginHeader\n   DiskRead, ${XPERF_COLUMNS}\n  DiskWrite, ${XPERF_COLUMNS}\nEndHeader\n`,
    write: (r) =>
      `${r.isRead ? '   DiskRead' : '  DiskWrite'}, ${r.timeUs}, ${r.process} ( 311), 20, 1, 0xfffffa8000001000, ` +
      `${hex(r.offset)}, ${hex(r.size)}, 262, ${r.disk}, "C:\\a, b.mdf"\n`,
  },
  vscsi: { header: '', write: (request) => vscsiRecord({ ...request, opcode: request.isRead ? 0x28 : 0x2a }) },
  blktrace: {
    header: '',
    write({ isRead, disk, offset, size, timeUs }) {
      const event = { traits: [isRead ? 'read' : 'write', 'fs'], device: (8 << 20) + disk * 16, offset, size };
      return Buffer.concat(
        [...'QDC'].map((letter, at) => blktraceRecord({ ...event, letter, timeNs: timeUs * 1000 + at })),
      );
    },
  },
};
