/** A worker thread that reads or writes random pages of the test area, one at a time, for as long as it is told to. */
import { randomFillSync } from 'node:crypto';
import { fdatasyncSync, readSync, writeSync } from 'node:fs';
import { parentPort, workerData } from 'node:worker_threads';
import { allocateAligned } from '../../linux/aligned.js';
import { deviceError } from '../../linux/errno.js';
import { native } from '../../linux/native.js';
import { PAGE_BYTES } from '../../block/page.js';
import { Random } from '../../base/random.js';
import type { TestArea } from './test-area.js';

export interface LoadSetup {
  readonly area: TestArea;
  readonly seed: number;
}

/** The answer is pages a second. `fill` writes every page once. */
export interface LoadOrder {
  readonly task: 'fill' | 'read' | 'write';
  readonly durationMs: number;
}

const FILL_PAGES = 256;
const PAGES_BETWEEN_CLOCK_READINGS = 16;

const { area, seed } = workerData as LoadSetup;
const { fd, offsetsBytes } = area;
const random = new Random(seed);
// Random bytes, because some drives compress.
const memory = randomFillSync(allocateAligned(FILL_PAGES * PAGE_BYTES));
const mapping = area.mapMode === undefined ? undefined : native().map(fd, area.deviceBytes, area.mapMode);

function move(task: 'read' | 'write', offsetBytes: number, data: Buffer): void {
  if (typeof mapping === 'number') throw deviceError(mapping, 'map the test area');
  if (mapping) {
    const failure = mapping[task](offsetBytes, data);
    if (failure !== undefined) throw deviceError(failure, `${task} the test area`);
  } else if (task === 'read') readSync(fd, data, 0, data.length, offsetBytes);
  else writeSync(fd, data, 0, data.length, offsetBytes);
}

/** A page that was never written is read without asking the medium. */
function fill(): number {
  for (let first = 0, count; first < offsetsBytes.length; first += count) {
    count = 1;
    while (count < FILL_PAGES && offsetsBytes[first + count] === offsetsBytes[first] + count * PAGE_BYTES) count++;
    move('write', offsetsBytes[first], memory.subarray(0, count * PAGE_BYTES));
  }
  if (!mapping) fdatasyncSync(fd);
  return 0;
}

function run(task: 'read' | 'write', durationMs: number): number {
  const page = memory.subarray(0, PAGE_BYTES);
  const startMs = performance.now();
  let pages = 0;
  while (performance.now() - startMs < durationMs) {
    for (let step = 0; step < PAGES_BETWEEN_CLOCK_READINGS; step++) {
      move(task, offsetsBytes[random.below(offsetsBytes.length)], page);
    }
    pages += PAGES_BETWEEN_CLOCK_READINGS;
  }
  return (pages * 1000) / (performance.now() - startMs);
}

// Each thread has its own mapping, whose page faults must not fall into a measurement.
if (mapping) for (const offsetBytes of offsetsBytes) move('read', offsetBytes, memory.subarray(0, 8));
if (mapping) for (const offsetBytes of offsetsBytes) move('write', offsetBytes, memory.subarray(0, 8));

parentPort!.on('message', ({ task, durationMs }: LoadOrder) => {
  parentPort!.postMessage(task === 'fill' ? fill() : run(task, durationMs));
});
parentPort!.postMessage(0);
