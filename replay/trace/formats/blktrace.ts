/**
 * blktrace's binary output: a `struct blk_io_trace` for each event, in the byte order of the machine that was traced.
 * Each CPU has a file of its own, and `blktrace -o -` mixes pieces of them in one stream. Both are put in order of time.
 */
import { SECTOR_BYTES } from '../../../src/block/sectors.js';
import type { TraceStream } from '../input/source.js';
import { addOperation, BlockEvents, COMPLETE, DISPATCH, EventSurvey, QUEUE, REQUEUE } from '../parse/block-events.js';
import { FLUSH_AFTER, FLUSH_BEFORE, NO_DATA } from '../parse/block-events.js';
import { BadLine, UnclearTrace, type BinaryFormat } from '../parse/format.js';
import { uint64 } from '../parse/numbers.js';
import type { RequestSink } from '../parse/sink.js';
import { TraceClock } from '../parse/trace-clock.js';
import { READ, TRIM, WRITE, type TraceOptions } from '../trace.js';

/** Where each field lies. A payload of `PAYLOAD_LENGTH` bytes follows the record. */
const [TIME, SECTOR, BYTES, ACTION, DEVICE, PAYLOAD_LENGTH] = [8, 16, 24, 28, 36, 46];
const RECORD_BYTES = 48;
const MAGIC = 0x656174;
const VERSION = 7;
const MINOR_BITS = 20;

/** The low byte of an action says what happened, and its high half holds these categories. */
const EVENTS: Readonly<Record<number, number | undefined>> = { 1: QUEUE, 6: REQUEUE, 7: DISPATCH, 8: COMPLETE };
const [IS_WRITE, IS_FLUSH, IS_COMMAND, IS_NOTICE, IS_DISCARD, IS_FUA] = [1, 2, 9, 10, 13, 15].map((bit) => 1 << bit);

/** So many of the latest events are held back, since a piece from another CPU may yet come before them. */
const WINDOW_EVENTS = 2 ** 16;

interface BlockEvent {
  readonly timeNs: number;
  readonly event: number;
  readonly device: number;
  readonly operation: number;
  readonly offsetBytes: number;
  readonly lengthBytes: number;
  readonly file: CpuFile;
  readonly record: number;
}

function isLittleEndian(bytes: Buffer): boolean {
  return bytes.readUInt32LE(0) >>> 8 === MAGIC;
}

function operationOf(categories: number, lengthBytes: number): number {
  const kind = categories & IS_DISCARD ? TRIM : categories & IS_WRITE ? WRITE : lengthBytes > 0 ? READ : NO_DATA;
  return kind + (categories & IS_FLUSH ? FLUSH_BEFORE : 0) + (categories & IS_FUA ? FLUSH_AFTER : 0);
}

function deviceName(device: number): string {
  return `${device >>> MINOR_BITS},${device % 2 ** MINOR_BITS}`;
}

class CpuFile {
  /** Of the last event that was read; infinite once the file has ended. */
  latestNs = -Infinity;
  private records = 0;
  private rest: Buffer = Buffer.alloc(0);
  private littleEndian: boolean | undefined;

  constructor(
    private readonly stream: TraceStream,
    /** Whether messages have to say which file they mean. */
    private readonly oneOfSeveral: boolean,
    private readonly sink: RequestSink,
  ) {}

  placeOf(record: number): string {
    return `record ${record}${this.oneOfSeveral ? ` of ${this.stream.name}` : ''}`;
  }

  /** Adds the events of the file's next chunk. */
  async readInto(events: BlockEvent[]): Promise<void> {
    const next = await this.stream.chunks.next();
    if (!next.done) return this.parse(Buffer.concat([this.rest, next.value]), events);
    this.latestNs = Infinity;
    if (this.rest.length > 0) this.sink.refuseCutRecord(this.placeOf(this.records + 1));
  }

  private parse(bytes: Buffer, events: BlockEvent[]): void {
    const view = new DataView(bytes.buffer, bytes.byteOffset, bytes.length);
    let at = 0;
    while (at + RECORD_BYTES <= bytes.length) {
      const little = (this.littleEndian ??= isLittleEndian(bytes));
      this.checkMagic(view.getUint32(at, little));
      const end = at + RECORD_BYTES + view.getUint16(at + PAYLOAD_LENGTH, little);
      if (end > bytes.length) break;
      this.records++;
      const action = view.getUint32(at + ACTION, little);
      const event = EVENTS[action & 0xff];
      if (event !== undefined && !((action >>> 16) & (IS_NOTICE | IS_COMMAND))) {
        const lengthBytes = view.getUint32(at + BYTES, little);
        this.latestNs = uint64(view, at + TIME, little);
        events.push({
          timeNs: this.latestNs,
          event,
          device: view.getUint32(at + DEVICE, little),
          operation: operationOf(action >>> 16, lengthBytes),
          offsetBytes: lengthBytes > 0 ? uint64(view, at + SECTOR, little) * SECTOR_BYTES : 0,
          lengthBytes,
          file: this,
          record: this.records,
        });
      }
      at = end;
    }
    this.rest = bytes.subarray(at);
  }

  /** Records differ in length, so after a damaged one there is no telling where the next starts. */
  private checkMagic(magic: number): void {
    if (magic === MAGIC * 256 + VERSION) return;
    if (magic >>> 8 === MAGIC && this.records === 0) {
      throw new UnclearTrace(`it is in version ${magic & 0xff} of blktrace's format: turn it into text with blkparse`);
    }
    throw new UnclearTrace(`${this.placeOf(this.records + 1)} is damaged: it lacks blktrace's mark. Copy it again`);
  }
}

/** Runs of events in order of time. It always reads the file that is furthest behind, which keeps memory flat. */
async function* merged(files: readonly CpuFile[]): AsyncGenerator<BlockEvent[]> {
  const held: BlockEvent[] = [];
  for (let sortAt = 2 * WINDOW_EVENTS; ;) {
    const behind = files.reduce((a, b) => (b.latestNs < a.latestNs ? b : a));
    const ended = behind.latestNs === Infinity;
    if (ended || held.length >= sortAt) {
      held.sort((a, b) => a.timeNs - b.timeNs);
      if (ended) return yield held;
      const safe = held.findLastIndex(({ timeNs }) => timeNs <= behind.latestNs) + 1;
      // A single stream says nothing of what is still to come, so there the window alone decides.
      const count = Math.min(files.length > 1 ? safe : Infinity, held.length - WINDOW_EVENTS);
      if (count > 0) yield held.splice(0, count);
      sortAt = held.length + WINDOW_EVENTS;
    }
    await behind.readInto(held);
  }
}

async function* read(streams: readonly TraceStream[], options: TraceOptions, sink: RequestSink): AsyncGenerator<void> {
  const clock = new TraceClock(0.001, sink);
  const handles = new Map<number, number>();
  let requests: BlockEvents | undefined;
  let [latestNs, lateEvents] = [0, 0];
  for await (const run of merged(streams.map((stream) => new CpuFile(stream, streams.length > 1, sink)))) {
    requests ??= new BlockEvents(surveyOf(run), options, sink);
    for (const { timeNs, event, device, operation, offsetBytes, lengthBytes, file, record } of run) {
      if (timeNs < latestNs) lateEvents++;
      else latestNs = timeNs;
      let handle = handles.get(device);
      if (handle === undefined) handles.set(device, (handle = requests.device(deviceName(device))));
      if (!requests.matters(handle, event)) continue;
      if (!requests.isRequest(handle, event, operation, offsetBytes, lengthBytes)) continue;
      sink.line = record;
      try {
        addOperation(sink, operation, handle, offsetBytes, lengthBytes, clock.fromNumber(timeNs));
      } catch (error) {
        if (!(error instanceof BadLine)) throw error;
        sink.refuse(`${file.placeOf(record)}: ${error.message}`, 'Copy the file again');
      }
      if (sink.done) return;
      if (sink.batch.full) yield;
    }
  }
  if (lateEvents > 0) sink.notes.push(`events that came too late to be put in order of time: ${lateEvents}`);
}

function surveyOf(events: readonly BlockEvent[]): EventSurvey {
  const survey = new EventSurvey();
  for (const { device, event } of events.slice(0, WINDOW_EVENTS)) survey.add(deviceName(device), event);
  return survey;
}

export const BLKTRACE: BinaryFormat = {
  name: 'blktrace',
  perCpu: true,
  // The mark spells "eat" or "tae", so only its version, a control character, sets it apart from text.
  fitsBytes: (start) => /^(0[1-8]746165|6561740[1-8])/.test(start.toString('hex', 0, 4)),
  read,
};
