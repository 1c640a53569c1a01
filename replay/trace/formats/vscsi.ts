/** The binary traces of VMware's vscsiStats, as CloudPhysics published them: a record for each SCSI command. */
import { SECTOR_BYTES } from '../../../src/block/sectors.js';
import { PeekedChunks } from '../input/chunks.js';
import type { TraceStream } from '../input/source.js';
import { SCSI_OPERATIONS } from '../parse/column-names.js';
import { BadLine, UnclearTrace, type BinaryFormat } from '../parse/format.js';
import { uint64 } from '../parse/numbers.js';
import { holdsForMost } from '../parse/sample.js';
import type { RequestSink } from '../parse/sink.js';
import { TraceClock } from '../parse/trace-clock.js';
import { TRIM, type TraceOptions } from '../trace.js';

/** Where each field lies. All are little-endian, and the major version is the high byte of its field. */
interface RecordLayout {
  readonly version: number;
  readonly recordBytes: number;
  readonly opcodeAt: number;
  readonly versionAt: number;
  readonly lengthAt: number;
}

const LAYOUTS: readonly RecordLayout[] = [
  { version: 1, recordBytes: 32, opcodeAt: 12, versionAt: 15, lengthAt: 4 },
  { version: 2, recordBytes: 40, opcodeAt: 0, versionAt: 3, lengthAt: 8 },
];
const [BLOCK_AT, TIME_AT] = [16, 24];
const SAMPLE_BYTES = 4096;

/** By opcode. UNMAP carries its ranges as data, which a record lacks. */
const KINDS = Array.from({ length: 256 }, (_, opcode) => SCSI_OPERATIONS.get(opcode.toString(16))).map((kind) =>
  kind === TRIM ? undefined : kind,
);

/** The file has no header. But each record holds its version, and an opcode of one byte in a field of two. */
function isRecord(bytes: Buffer, at: number, layout: RecordLayout): boolean {
  return bytes[at + layout.versionAt] === layout.version && bytes[at + layout.opcodeAt + 1] === 0;
}

function layoutOf(start: Buffer): RecordLayout | undefined {
  return LAYOUTS.find((layout) => {
    const count = Math.floor(Math.min(start.length, SAMPLE_BYTES) / layout.recordBytes);
    const places = Array.from({ length: count }, (_, record) => record * layout.recordBytes);
    return holdsForMost(
      places,
      (at) => isRecord(start, at, layout) && KINDS[start[at + layout.opcodeAt]] !== undefined,
    );
  });
}

async function* read(streams: readonly TraceStream[], _options: TraceOptions, sink: RequestSink): AsyncGenerator<void> {
  const chunks = await PeekedChunks.of(streams[0].chunks, SAMPLE_BYTES);
  const layout = layoutOf(chunks.start) ?? LAYOUTS.find((each) => isRecord(chunks.start, 0, each));
  if (!layout) throw new UnclearTrace("it does not start with a record of vscsiStats' version 1 or 2");
  const clock = new TraceClock(1, sink);
  const device = sink.device('0');
  let otherCommands = 0;
  let rest: Buffer = Buffer.alloc(0);
  for await (const chunk of chunks) {
    const bytes = Buffer.concat([rest, chunk]);
    const view = new DataView(bytes.buffer, bytes.byteOffset, bytes.length);
    let at = 0;
    for (; at + layout.recordBytes <= bytes.length && !sink.done; at += layout.recordBytes) {
      sink.line++;
      try {
        if (!isRecord(bytes, at, layout)) throw new BadLine(`it is no record of version ${layout.version}`);
        const kind = KINDS[bytes[at + layout.opcodeAt]];
        const offsetBytes = uint64(view, at + BLOCK_AT, true) * SECTOR_BYTES;
        const lengthBytes = view.getUint32(at + layout.lengthAt, true);
        if (kind === undefined) otherCommands++;
        else sink.add(kind, device, offsetBytes, lengthBytes, clock.fromNumber(uint64(view, at + TIME_AT, true)));
      } catch (error) {
        if (!(error instanceof BadLine)) throw error;
        sink.refuse(`record ${sink.line}: ${error.message}`, 'Copy the file again');
      }
      if (sink.batch.full) yield;
    }
    rest = bytes.subarray(at);
    if (sink.done) break;
  }
  if (rest.length > 0 && !sink.done) sink.refuseCutRecord(`record ${sink.line + 1}`);
  if (otherCommands > 0) sink.notes.push(`commands other than reads, writes and flushes left out: ${otherCommands}`);
}

export const VSCSI: BinaryFormat = { name: 'vscsi', fitsBytes: (start) => layoutOf(start) !== undefined, read };
