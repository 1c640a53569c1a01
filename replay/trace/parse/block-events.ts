/**
 * Linux's block layer reports one request as several events, which blktrace, blkparse and perf all pass on. D, its
 * dispatch, is what the device saw. md and device-mapper devices dispatch nothing, so there Q, its arrival, counts.
 * A capture that has neither counts C, its completion. R says that the driver gave a request back, to be sent again.
 */
import { quoted } from '../quoting.js';
import { FLUSH, READ, TRIM, WRITE, type RequestKind, type TraceOptions } from '../trace.js';
import { BadLine } from './format.js';
import type { Row } from './row.js';
import type { RequestSink } from './sink.js';

/** Each is the code of blkparse's letter. */
export const [DISPATCH, QUEUE, COMPLETE, REQUEUE] = Buffer.from('DQCR');

/** An operation is a `RequestKind` or `NO_DATA`, plus these two. */
export const NO_DATA = 4;
export const FLUSH_BEFORE = 8;
export const FLUSH_AFTER = 16;

/** How many events back a requeue looks for its dispatch, and how many requeues may wait for theirs. */
const HISTORY = 8192;

/** Which events each device has at the start of the trace. Devices are named `MAJOR,MINOR`. */
export class EventSurvey {
  private readonly events = new Map<string, Set<number>>();

  add(device: string, event: number): void {
    this.events.set(device, (this.events.get(device) ?? new Set<number>()).add(event));
  }

  /** A device that shows only later goes by its driver's other devices, or else by its own first event. */
  choose(device: string, first: number): number {
    const driver = device.slice(0, device.indexOf(',') + 1);
    const own = [...(this.events.get(device) ?? [])];
    const siblings = [...this.events].flatMap(([name, events]) => (name.startsWith(driver) ? [...events] : []));
    const best = (events: number[]): number | undefined => [DISPATCH, QUEUE].find((event) => events.includes(event));
    return best(own) ?? best(siblings) ?? (first === REQUEUE ? DISPATCH : first);
  }
}

/** Turns events into requests, each once. */
export class BlockEvents {
  /** By a device's handle. */
  private readonly names: string[] = [];
  private readonly countedEvents: number[] = [];
  private readonly history = new EventHistory();
  /** Requests that were counted, and whose next dispatch is therefore a repeat. */
  private readonly requeued: string[] = [];
  private completionsNoted = false;

  constructor(
    private readonly survey: EventSurvey,
    private readonly options: TraceOptions,
    private readonly sink: RequestSink,
  ) {}

  /** The handle by which the other methods know a device. */
  device(name: string): number {
    if (!/^\d+,\d+$/.test(name)) throw new BadLine(`the device ${quoted(name)} is not written as MAJOR,MINOR`);
    const handle = this.sink.device(name);
    this.names[handle] = name;
    return handle;
  }

  /** Whether `isRequest` has to hear of this event. */
  matters(device: number, event: number): boolean {
    const counted = (this.countedEvents[device] ??= this.chooseEvent(this.names[device], event));
    return event === counted || (counted === DISPATCH && event !== QUEUE);
  }

  /** Whether an event that matters stands for a request that has not been counted yet. */
  isRequest(device: number, event: number, operation: number, offsetBytes: number, lengthBytes: number): boolean {
    if (this.countedEvents[device] !== DISPATCH) return true;
    // A driver may also give back a request that it never started. Then the dispatch that follows is its first.
    if (event === REQUEUE && this.history.isInFlight(device, offsetBytes, lengthBytes)) {
      if (this.requeued.push(keyOf(device, operation, offsetBytes, lengthBytes)) > HISTORY) this.requeued.shift();
    }
    this.history.add(device, event, offsetBytes, lengthBytes);
    if (event !== DISPATCH || this.requeued.length === 0) return event === DISPATCH;
    const repeat = this.requeued.indexOf(keyOf(device, operation, offsetBytes, lengthBytes));
    if (repeat >= 0) this.requeued.splice(repeat, 1);
    return repeat < 0;
  }

  private chooseEvent(name: string, first: number): number {
    if (this.options.event) return this.options.event.charCodeAt(0);
    const event = this.survey.choose(name, first);
    if (event === COMPLETE && !this.completionsNoted) {
      this.completionsNoted = true;
      this.sink.notes.push(`device ${name} has only completions, so its requests have the order and times of those`);
    }
    return event;
  }
}

function keyOf(device: number, operation: number, offsetBytes: number, lengthBytes: number): string {
  return `${device} ${operation % FLUSH_BEFORE} ${offsetBytes} ${lengthBytes}`;
}

/** The latest events, in a ring. Requeues are rare, so adding is cheap and the search is not. */
class EventHistory {
  private readonly devices = new Int32Array(HISTORY).fill(-1);
  private readonly events = new Uint8Array(HISTORY);
  private readonly offsetsBytes = new Float64Array(HISTORY);
  private readonly lengthsBytes = new Float64Array(HISTORY);
  private next = 0;

  add(device: number, event: number, offsetBytes: number, lengthBytes: number): void {
    this.devices[this.next] = device;
    this.events[this.next] = event;
    this.offsetsBytes[this.next] = offsetBytes;
    this.lengthsBytes[this.next] = lengthBytes;
    this.next = (this.next + 1) % HISTORY;
  }

  /** Whether the last event that covered this range was a dispatch. What is left of a request lies within it. */
  isInFlight(device: number, offsetBytes: number, lengthBytes: number): boolean {
    for (let age = 1; age <= HISTORY; age++) {
      const at = (this.next - age + HISTORY) % HISTORY;
      if (this.devices[at] !== device || (this.lengthsBytes[at] === 0) !== (lengthBytes === 0)) continue;
      const [start, end] = [this.offsetsBytes[at], this.offsetsBytes[at] + this.lengthsBytes[at]];
      if (start <= offsetBytes && offsetBytes + lengthBytes <= end) return this.events[at] === DISPATCH;
    }
    return false;
  }
}

/** Adds an operation to the sink, with the flushes that it asks for. */
export function addOperation(
  sink: RequestSink,
  operation: number,
  device: number,
  offsetBytes: number,
  lengthBytes: number,
  timeUs: number,
): void {
  const kind = operation % FLUSH_BEFORE;
  if (operation & FLUSH_BEFORE) sink.add(FLUSH, device, 0, 0, timeUs);
  if (lengthBytes === 0 || kind === NO_DATA) return;
  sink.add(kind as RequestKind, device, offsetBytes, lengthBytes, timeUs);
  if (operation & FLUSH_AFTER) sink.add(FLUSH, device, 0, 0, timeUs);
}

/** The kernel's letters, such as `FWFS`. An F first asks for a flush; one after the operation is FUA, taken as one. */
export function parseOperation(text: string): number {
  const match = /^(F?)(DE|[RWDFN])(F?)[A-Z]*$/.exec(text.toUpperCase());
  if (!match) throw new BadLine(`the flags ${quoted(text)} are not those of a block request`);
  const kind = { R: READ, W: WRITE, D: TRIM, DE: TRIM }[match[2]] ?? NO_DATA;
  return kind + (match[1] || match[2] === 'F' ? FLUSH_BEFORE : 0) + (match[3] ? FLUSH_AFTER : 0);
}

/** Saved with commas between its fields, a log has `MAJOR,MINOR` in two of them. */
export function joinDevice(row: Row, field: number): void {
  if (row.count > field + 1 && /^\d+$/.test(row.text(field))) row.widen(field, 1);
}
