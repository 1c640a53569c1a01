import { MAX_VOLUME_INDEXES, PAGE_BYTES, PAGES_PER_VOLUME } from '../../../src/block/page.js';
import { formatSize } from '../../../src/base/units.js';
import { BadLine, UnclearTrace } from './format.js';
import { listed, quoted } from '../quoting.js';
import { FLUSH, RequestBatch, TRIM, WRITE } from '../trace.js';
import type { RequestKind, TraceFindings, TraceOptions } from '../trace.js';

const MAX_END_BYTES = PAGES_PER_VOLUME * PAGE_BYTES;
/** No read or write of the block layer is longer: its byte count has 32 bits. */
const MAX_TRANSFER_BYTES = 2 ** 32;
const MAX_NAMED_DEVICES = 2 ** 16;
const LISTED_DEVICES = 12;
const UNUSED = -1;
const UNWANTED = -2;

/** A bad line or record that ends the pass. The message starts with its place; the reader adds the file. */
export class RefusedLine extends Error {}

/** Takes a parser's requests, checks them, and keeps those of the chosen device and window. */
export class RequestSink implements TraceFindings {
  readonly batch = new RequestBatch();
  readonly devices: string[] = [];
  readonly notes: string[] = [];
  skippedLines = 0;
  timeProblem: string | undefined;
  progress = 0;
  /** The line or record being read, from 1. */
  line = 0;
  /** The count window has ended. */
  done = false;

  /** Every device that a line has named, wanted or not, and its index among `devices`. */
  private readonly handles = new Map<string, number>();
  private readonly names: string[] = [];
  private readonly indexes: number[] = [];
  private readonly windowed: boolean;
  private transfersInWindow = 0;
  private emptyRequests = 0;
  private offered = 0;
  private originUs: number | undefined;
  private firstSkipped = '';
  private lossNoted = false;

  constructor(
    private readonly options: TraceOptions,
    readonly unit: 'line' | 'record',
  ) {
    const { device, fromUs, untilUs, skip, limit } = options;
    this.windowed = [device, fromUs, untilUs, skip, limit].some((option) => option !== undefined);
  }

  /** The handle by which `add` knows a device. */
  device(name: string): number {
    const known = this.handles.get(name);
    if (known !== undefined) return known;
    // Bytes that are not UTF-8 all become this character, so two names could become one.
    if (name.includes('\ufffd'))
      throw new BadLine(`the device ${quoted(name)} is not in UTF-8: save the file as UTF-8`);
    if (this.names.length === MAX_NAMED_DEVICES) {
      throw new UnclearTrace(`it names over ${MAX_NAMED_DEVICES} devices: say which column is which with --columns`);
    }
    const wanted = this.isWanted(name);
    const rival = wanted && this.options.device !== undefined && this.names.find((other) => this.isWanted(other));
    if (rival) throw new UnclearTrace(`--device fits both ${quoted(rival)} and ${quoted(name)}: give the whole name`);
    this.indexes.push(wanted ? UNUSED : UNWANTED);
    this.handles.set(name, this.names.length);
    return this.names.push(name) - 1;
  }

  knowsDevice(name: string): boolean {
    return this.handles.has(name);
  }

  add(kind: RequestKind, handle: number, offsetBytes: number, lengthBytes: number, timeUs: number): void {
    if (kind === FLUSH) {
      offsetBytes = lengthBytes = 0;
    } else if (lengthBytes === 0) {
      this.emptyRequests++;
      return;
    } else if (lengthBytes > MAX_TRANSFER_BYTES && kind !== TRIM) {
      throw new BadLine(`the size, ${formatSize(lengthBytes)}, is over the limit of ${formatSize(MAX_TRANSFER_BYTES)}`);
    } else if (offsetBytes + lengthBytes > MAX_END_BYTES) {
      throw new BadLine(`the request ends past the limit of ${formatSize(MAX_END_BYTES)}`);
    }
    this.offered++;
    if (this.windowed) {
      if (this.indexes[handle] === UNWANTED || !this.inWindow(kind, timeUs)) return;
      timeUs = Math.max(0, timeUs - (this.originUs ??= timeUs));
    }
    const index = this.indexes[handle];
    this.batch.push(kind, index === UNUSED ? this.startUsing(handle) : index, offsetBytes, lengthBytes, timeUs);
  }

  /** Counts a bad line if the user asked for that, and else throws. `fault` gives its place and its cause. */
  refuse(fault: string, remedy: string): void {
    if (!this.options.skipBadLines) {
      throw new RefusedLine(`${fault}. ${remedy}, or leave such ${this.unit}s out with --skip-bad-lines`);
    }
    if (this.skippedLines++ === 0) this.firstSkipped = fault;
  }

  refuseCutRecord(place: string): void {
    this.refuse(`${place}: the file ends in this record, so the trace is cut off`, 'Copy the file again');
  }

  /**
   * A last line with no line end is either how an editor saved the file or where a copy stopped. If the file ends inside
   * a value that matters, the value is taken only if it looks whole, and the user hears of it either way.
   */
  acceptUnterminated(what: string, looksWhole: boolean): void {
    if (!looksWhole) throw new BadLine(`its ${what} looks too short (if it is right, end the line)`);
    this.notes.push(`line ${this.line} has no line end: if the file was cut off there, its ${what} is wrong`);
  }

  /** The tool that made the trace says that it could not keep up. */
  noteLostEvents(): void {
    if (!this.lossNoted) this.notes.push(`the capture lost events, as line ${this.line} says, so requests are missing`);
    this.lossNoted = true;
  }

  /** Ends the pass. A pass that kept nothing is refused, with the reason. */
  finish(): void {
    this.progress = 1;
    if (this.skippedLines > 0) {
      const skipped = `bad ${this.unit}s skipped: ${this.skippedLines}; the first is ${this.firstSkipped}`;
      if (this.devices.length === 0) throw new UnclearTrace(`no request is left; ${skipped}`);
      this.notes.push(skipped);
    }
    if (this.emptyRequests > 0) this.notes.push(`requests of 0 bytes were left out: ${this.emptyRequests}`);
    if (this.devices.length > 0) return;
    if (this.offered === 0) throw new UnclearTrace('it holds no requests');
    if (this.indexes.some((index) => index !== UNWANTED)) {
      throw new UnclearTrace('no request is in the window: check --from, --until, --skip and --limit');
    }
    const names = listed(this.names, LISTED_DEVICES);
    throw new UnclearTrace(`it has no device ${quoted(this.options.device ?? '')}: choose from ${names}`);
  }

  /** `web_2` may be called `2`, and `8,16` may be called `8:16`. */
  private isWanted(name: string): boolean {
    if (this.options.device === undefined || this.options.device === name) return true;
    const [have, want] = [name, this.options.device].map((text) => text.toLowerCase().replace(/[,:]/g, '_'));
    return have === want || have.endsWith(`_${want}`);
  }

  private inWindow(kind: RequestKind, timeUs: number): boolean {
    const { fromUs, untilUs, skip = 0, limit = Infinity } = this.options;
    if (fromUs !== undefined || untilUs !== undefined) {
      if (this.timeProblem) throw new UnclearTrace(`--from and --until need its times, but ${this.timeProblem}`);
      if (timeUs < (fromUs ?? 0) || timeUs >= (untilUs ?? Infinity)) return false;
    }
    const position = this.transfersInWindow;
    if (kind <= WRITE) this.done = ++this.transfersInWindow >= skip + limit;
    return position >= skip && position < skip + limit;
  }

  private startUsing(handle: number): number {
    if (this.devices.length === MAX_VOLUME_INDEXES) {
      throw new UnclearTrace(`it has over ${MAX_VOLUME_INDEXES} devices: pick one with --device`);
    }
    return (this.indexes[handle] = this.devices.push(this.names[handle]) - 1);
  }
}
