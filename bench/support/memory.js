import { join } from 'node:path';
import { output } from './servers.js';

const PROBE = join(import.meta.dirname, 'memory-probe.js');

/** Fills an engine in a process of its own. Gives `{ residentBytes, slots, cachedPages }`. */
export async function probeMemory(engine) {
  const flags = ['--expose-gc', '--max-semi-space-size=1'];
  return JSON.parse(await output(process.execPath, [...flags, PROBE, JSON.stringify(engine)]));
}
