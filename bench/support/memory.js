import { join } from 'node:path';
import { output } from './servers.js';

const PROBE = join(import.meta.dirname, 'memory-probe.js');

/** Fills an engine in a process of its own. Gives `{ residentBytes, slots, cachedPages }`. */
export async function probeMemory(engine) {
  const flags = ['--expose-gc', '--max-semi-space-size=1'];
  // With a fixed threshold, glibc gives freed buffers back, so that they do not blur the figure.
  const command = ['MALLOC_MMAP_THRESHOLD_=65536', process.execPath, ...flags, PROBE, JSON.stringify(engine)];
  return JSON.parse(await output('env', command));
}
